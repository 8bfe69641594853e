"""A wave's life, from its cut to its erasure."""
