"""Peak memory and CPU time of `bfray plan` on a large log, and on a file that unpacks too far."""

import gzip
import os
import subprocess
import sys
import zipfile
from pathlib import Path

from bfray.common.limits import MAX_UNPACKED_BYTES
from tests.benchmarks.common import row, table

ROWS, PIECE = 10**7, 10**5
NOTES = {
    "plain": lambda number: "ok",
    "one two-line cell": lambda number: "two\nlines" if number == ROWS // 2 else "ok",
    "a two-line cell every 10,000 rows": lambda n: "two\nlines" if n % 10**4 == 0 else "ok",
}


def write_log(path, note):
    """Line by line, since a child's peak memory starts from its parent's."""
    with open(path, "w") as file:
        file.write("day,user,group,arm,reward,note\n")
        for n in range(ROWS):
            mixed = n * 2654435761 % 2**32 >> 8
            arm, text = mixed % 600, note(n)
            cell = f'"{text}"' if "\n" in text else text
            reward = int(mixed // 600 % 100 < 5 + arm % 20)
            day = f"2026-03-{1 + n * 30 // ROWS:02}"
            file.write(f"{day},u{mixed:08},group{arm % 6},ad{arm:04},{reward},{cell}\n")


def plan(file, status=0):
    """Peak gigabytes and CPU seconds."""
    Path("s.toml").write_text(
        f'horizon = 1000\n[environments.e]\nfile = "{file}"\n[[grid]]\nbeta=0'
    )
    command = [sys.executable, "-m", "bfray", "plan", "s.toml"]
    with open("output", "w") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output)
        _, ended, usage = os.wait4(process.pid, 0)
    said = Path("output").read_text()
    expected = "unpacks to more than" if status else f"used {ROWS:,} rows"
    if os.waitstatus_to_exitcode(ended) != status or expected not in said:
        raise RuntimeError(said)
    unit = 1 if sys.platform == "darwin" else 1024
    return usage.ru_maxrss * unit / 1e9, usage.ru_utime + usage.ru_stime


def write_too_much(file):
    for _ in range(2 * MAX_UNPACKED_BYTES // (6 * PIECE)):
        file.write(b"a,x,1\n" * PIECE)


def main():
    table("10 million rows, 6 columns", "MB", "peak GB", "CPU s", "× plain, memory", "× plain, CPU")
    plain = None
    for name, note in NOTES.items():
        write_log("log.csv", note)
        peak, seconds = plan("log.csv")
        plain = plain or (peak, seconds)
        figures = (f"{x:.2f}" for x in (peak, seconds, peak / plain[0], seconds / plain[1]))
        row(name, os.path.getsize("log.csv") // 10**6, *figures)
    with gzip.open("big.gz", "wb", 1) as file:
        write_too_much(file)
    archive = zipfile.ZipFile("big.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1)
    with archive, archive.open("log.csv", "w", force_zip64=True) as file:
        write_too_much(file)
    table("refusing twice the limit", "peak GB", "CPU s")
    for name in "big.gz", "big.zip":
        row(name, *(f"{figure:.2f}" for figure in plan(name, status=2)))
