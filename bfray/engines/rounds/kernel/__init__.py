"""The compiled round loop.

A policy is three parts: `floors` says whether a group is owed the round, `estimates` turns
rewards into optimistic or sampled means, and `by_merit` or `by_index` allocates the round.
`policy` joins them, and `entry` holds the functions that Python calls. Each file declares the
fields that it keeps its state in, and `state` puts them together.
"""
