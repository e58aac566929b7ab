"""The verdict in words, in the log's own names and dates."""
