"""The factorization bounds, plain and augmented."""
