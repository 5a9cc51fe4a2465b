"""The search over the counts of a D-optimal design."""
