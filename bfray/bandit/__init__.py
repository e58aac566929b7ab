"""The mathematics, in plain Python and NumPy. The engines compile this same text."""
