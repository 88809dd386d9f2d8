"""Networks, events, decision nodes, learning, and operations that give a new network."""
