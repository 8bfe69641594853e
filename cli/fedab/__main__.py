"""Runs the `fedab` command as `python -m fedab`."""

from fedab.main import main

if __name__ == "__main__":
    main()
