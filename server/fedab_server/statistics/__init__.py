"""The estimator: turns sums into intervals."""
