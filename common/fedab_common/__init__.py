"""What devices and servers share: the spec, the plan, the mechanisms and the protocol."""
