"""Joins, filters and rolls up the rows of all sources into one record for each person."""
