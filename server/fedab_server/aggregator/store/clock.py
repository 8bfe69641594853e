from fedab_server.database.transactions import now

__all__ = ["now"]
