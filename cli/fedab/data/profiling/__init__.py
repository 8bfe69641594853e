"""Examines data that has no spec yet, and proposes one for `fedab init`."""
