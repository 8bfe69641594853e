"""`fedab demo --web`: a small shop, whose one real visitor joins a simulated crowd."""
