"""Logging stored runs to MLflow. Only this package imports MLflow, in a process of its own."""
