"""The exit statuses of the command line."""

SUCCEEDED = 0
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130
TERMINATED = 143
