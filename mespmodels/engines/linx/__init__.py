"""Doubly scaled linx with probing."""
