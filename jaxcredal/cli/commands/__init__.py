"""A module per command, each with `SUMMARY`, `add_arguments(parser)` and `run(arguments) -> exit code`."""
