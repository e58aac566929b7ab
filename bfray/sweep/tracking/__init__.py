"""Stored runs into MLflow. Only this package imports MLflow, and only in a process of its own."""
