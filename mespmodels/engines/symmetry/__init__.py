"""Finding symmetries, and searching without their images."""
