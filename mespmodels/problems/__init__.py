"""The problems a user states, checked and labelled."""
