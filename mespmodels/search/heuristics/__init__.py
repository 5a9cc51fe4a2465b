"""The heuristics that run beside a search."""
