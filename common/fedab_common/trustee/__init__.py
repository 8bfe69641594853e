"""What devices and both servers compute when there is a trustee. It does no I/O.

`docs/reports.md` gives every byte, and `docs/threat-model.md` the reasons.
"""
