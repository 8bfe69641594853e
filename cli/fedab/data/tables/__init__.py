"""What the other folders share: blocks of raw rows, the reading options, and columns' names."""
