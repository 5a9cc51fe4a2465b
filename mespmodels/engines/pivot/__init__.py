"""Pivot search."""
