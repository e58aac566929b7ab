"""What a world does beside paying rewards. Each piece is a file, and they combine."""
