"""The latest checkpoint of each run that is under way."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

from bfray.common.folder import PARALLEL_TRANSFERS, Folder
from bfray.common.uploads import Uploads

CHECKPOINTS = "store/checkpoints"

_NAME = re.compile(r"(\w+-\d+)\.npz")


class Checkpoints:
    def __init__(self, folder: Folder, uploads: Uploads) -> None:
        self._folder = folder
        self._uploads = uploads
        self._run_ids: set[str] = set()
        self._expected: dict[str, None] = {}
        self._read_ahead: dict[str, bytes | None] = {}

    def __contains__(self, run_id: str) -> bool:
        return run_id in self._run_ids

    def __iter__(self) -> Iterator[str]:
        return iter(self._run_ids)

    def scan(self) -> None:
        names = self._folder.sizes(CHECKPOINTS)
        self._run_ids = {found[1] for name in names if (found := _NAME.fullmatch(name))}

    def expect(self, run_ids: Iterable[str]) -> None:
        """These will be read in this order, so a resumed sweep can fetch several at a time."""
        self._expected = dict.fromkeys(filter(self.__contains__, run_ids))

    def read(self, run_id: str) -> bytes | None:
        if run_id not in self:
            return None
        if run_id in self._expected:
            ahead = list(itertools.islice(self._expected, PARALLEL_TRANSFERS))
            with ThreadPoolExecutor(len(ahead)) as readers:
                contents = readers.map(self._folder.read, map(_name, ahead))
                self._read_ahead |= zip(ahead, contents, strict=True)
            for fetched in ahead:
                del self._expected[fetched]
        fetched_earlier = self._read_ahead.pop(run_id, None)
        name = _name(run_id)
        return self._uploads.unwritten(name) or fetched_earlier or self._folder.read(name)

    def save(self, run_id: str, checkpoint: bytes) -> None:
        # Its checksums catch what a power cut leaves, and the run is then recomputed.
        self._uploads.put(_name(run_id), checkpoint, durable=False)
        self._run_ids.add(run_id)
        self._expected.pop(run_id, None)

    def drop(self, is_stored: Callable[[str], bool]) -> None:
        for run_id in list(filter(is_stored, self._run_ids)):
            self._uploads.put(_name(run_id), None)
            self._run_ids.remove(run_id)


def _name(run_id: str) -> str:
    return f"{CHECKPOINTS}/{run_id}.npz"
