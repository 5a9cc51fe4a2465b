"""The window search's compiled loops."""
