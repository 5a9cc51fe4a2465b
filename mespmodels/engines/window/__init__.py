"""The window bound's algorithms; docs/window.md has the mathematics."""
