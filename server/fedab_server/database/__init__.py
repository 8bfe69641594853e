"""SQLite and PostgreSQL, for every service that keeps state."""
