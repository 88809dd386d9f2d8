"""The methods that bound a query, a file each."""
