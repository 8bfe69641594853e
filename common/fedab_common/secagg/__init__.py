"""Secure aggregation with no sockets, clock or database: messages in, messages out.

`docs/protocol/protocol.md` specifies it, and `docs/protocol/threat-model.md` argues that it hides
each count.
"""
