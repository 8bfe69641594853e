"""The trustee: it helps with each device once, and adds the full noise to every sum it opens."""
