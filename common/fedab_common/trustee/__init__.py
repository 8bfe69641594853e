"""What devices and both servers compute when there is a trustee. It does no I/O.

`docs/protocol/reports.md` gives every byte, and `docs/protocol/threat-model.md` the reasons.
"""
