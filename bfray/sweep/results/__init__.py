"""The output folder: stored runs, checkpoints, tables and statistics over seeds."""
