"""The gRPC contract: generated messages, their conversions, and connections."""
