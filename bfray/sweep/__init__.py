"""Sweeps: `spec` reads one, `execution` runs it, and `results` stores it.

`tracking` and `report` show what is stored. `pipeline` takes those steps in order, and `api` is
their Python interface.
"""
