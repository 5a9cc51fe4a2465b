"""Branch and bound, and what it needs around it."""
