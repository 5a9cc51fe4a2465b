"""The bounds, one module each. What they are built from is in the folders beside them."""
