"""Each kind of objective, on plain arrays."""
