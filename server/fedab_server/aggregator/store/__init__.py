"""The database: the aggregator's only state, and all that replicas share."""
