"""What devices and analysts ask of the aggregator."""
