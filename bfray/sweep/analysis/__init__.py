"""What a user asks of a finished sweep: comparisons, a figure and a table for a paper."""
