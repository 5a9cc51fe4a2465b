"""The dispatcher and the back ends."""
