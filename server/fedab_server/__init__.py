"""The aggregator and the estimator."""
