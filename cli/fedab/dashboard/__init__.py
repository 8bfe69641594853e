"""A running server's experiments as live, read-only pages."""
