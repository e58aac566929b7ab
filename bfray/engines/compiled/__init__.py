"""What the two engines share of their compiled code."""
