"""One module for each `fedab` command. Each imports its heavy libraries only when it runs."""
