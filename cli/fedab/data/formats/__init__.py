"""Reads each file format, and data frames, into blocks of raw cells."""
