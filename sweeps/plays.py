def quartic(mean):
    """Give every arm some merit, and the good ones much more."""
    return 1 + 2 * mean**4
