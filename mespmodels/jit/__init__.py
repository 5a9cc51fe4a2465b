"""How inner loops are compiled and cached."""
