"""The Ipopt back end."""
