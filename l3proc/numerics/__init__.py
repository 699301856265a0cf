"""Numerical tools on plain arrays, which know nothing of satellites."""
