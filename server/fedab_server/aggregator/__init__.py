"""The aggregator: runs waves, and unmasks only the sums."""
