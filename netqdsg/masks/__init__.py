"""Masked sums: each party hides its numbers, and only the total over all can be read."""
