"""The round-by-round engine, for the six first policies and users' classes in a still world."""
