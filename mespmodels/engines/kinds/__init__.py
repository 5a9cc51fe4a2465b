"""Which engines search each kind of objective."""
