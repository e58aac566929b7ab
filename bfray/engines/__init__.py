"""Advancing one policy in one world. Numba is imported only once a run starts."""
