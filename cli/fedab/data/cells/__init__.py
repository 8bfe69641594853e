"""Interprets raw cells as numbers, times, labels and ids."""
