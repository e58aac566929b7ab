"""The mathematics. Only `kernel` and the modules that run it import Numba."""
