"""The scheduler decides who gets a round, given a policy's shares and the rules.

Sweeps and the allocator both use it. `plan.adopt` takes a policy's choice. Then `deal` gives out
the next round, `allot` the next L rounds at once, and `pages` the slots of a page. The code is
plain Python that Numba compiles.
"""
