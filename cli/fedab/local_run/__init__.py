"""An experiment on this machine: its servers, its simulated people, and what drives them."""
