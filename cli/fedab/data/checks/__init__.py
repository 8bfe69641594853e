"""Turns what a roll-up counted into warnings for the analyst."""
