"""Sweep and data files into checked, identified runs. Nothing here imports Numba."""
