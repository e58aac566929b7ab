"""Calling a user's policy, world and metrics within a run, in Python or compiled."""
