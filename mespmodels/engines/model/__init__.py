"""Any formulation on any back end."""
