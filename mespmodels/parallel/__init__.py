"""The same search on several processes or machines."""
