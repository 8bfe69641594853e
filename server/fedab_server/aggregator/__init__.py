"""The aggregator: runs collections, and unmasks only the sums."""
