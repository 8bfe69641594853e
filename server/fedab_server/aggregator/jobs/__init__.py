"""Background work: the loop that claims jobs, and the processes that run them."""
