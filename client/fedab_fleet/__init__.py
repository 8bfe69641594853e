"""Simulated devices, and where their outcomes come from."""
