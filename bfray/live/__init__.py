"""A policy at work on real rewards. Nothing here imports Ray or MLflow."""
