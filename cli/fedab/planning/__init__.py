"""Planning without a server: the parameters, the precision and the devices needed."""
