"""What every daemon shares: listening, access, handlers, logs and metrics."""
