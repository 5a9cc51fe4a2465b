"""Bounds that users write: the check of their methods, and all that is derived from a bare cvxpy declaration."""
