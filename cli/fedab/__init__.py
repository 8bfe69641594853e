"""The analyst API."""
