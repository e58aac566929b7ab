"""`make bench`: the figures of the manual, as Markdown. Name parts to run only those."""

import os
import sys
import tempfile
from importlib import import_module

from tests.helpers import CHECKOUT
from tests.offline import go_offline

PARTS = (
    "rounds",
    "batches",
    "own_code",
    "release",
    "peers",
    "live",
    "learners",
    "luck",
    "rules",
    "pages",
    "groups",
    "sweeps",
    "studies",
    "questions",
    "scale",
    "bucket",
    "reading",
    "audit",
    "faults",
)

if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"There is no part {unknown.pop()!r}. Choose from: {', '.join(PARTS)}")
with go_offline():
    os.environ["PYTHONPATH"] = str(CHECKOUT)
    for part in sys.argv[1:] or PARTS:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            print(f"\n## {part}", flush=True)
            import_module(f"tests.benchmarks.{part}").main()
