"""The ADMM back end."""
