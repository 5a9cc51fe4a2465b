"""Writing proofs of a result, and checking them."""
