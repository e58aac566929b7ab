"""Ends the given processes once its standard input closes, which is when the driver ends.

After a `kill -9` of the driver, Ray's two agents would otherwise stay for another minute.
"""

import sys
from contextlib import suppress

import psutil


def main(ids: list[str]) -> None:
    watched = []
    for process_id in ids:
        with suppress(psutil.Error):
            watched.append(psutil.Process(int(process_id)))
    sys.stdin.read()
    for process in watched:
        with suppress(psutil.Error):
            process.kill()  # psutil makes sure that the id has not been reused


if __name__ == "__main__":
    main(sys.argv[1:])
