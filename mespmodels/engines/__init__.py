"""Engines: each bounds one node of the search and suggests how to split it."""
