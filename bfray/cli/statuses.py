"""The exit statuses of the command line."""

SUCCEEDED, FAILED, BAD_INPUT, INTERRUPTED, TERMINATED = 0, 1, 2, 130, 143
