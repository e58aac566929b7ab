"""Which of an experiment's runs an output folder may change: only those that it logged."""

import getpass
import socket
from collections.abc import Mapping
from contextlib import suppress

from bfray.common.errors import InputError
from bfray.common.folder import Folder, LocalFolder
from bfray.common.locations import open_folder
from bfray.sweep.results.manifest import folder_id
from bfray.sweep.tracking.target import FOLDER_TAG, digest, shown_uri

_ID = "bfray.folder_id"
_HOST = "bfray.host"


class Origin:
    """A folder is known by its id and its place together.

    Two machines can have the same path, and a copy of a folder has the same id.
    """

    def __init__(self, folder: Folder) -> None:
        self._id = folder_id(folder)
        self._place = shown_uri(folder.location)
        self._host = socket.gethostname() if isinstance(folder, LocalFolder) else ""
        self.user = "unknown"
        with suppress(KeyError, OSError):  # A container's account may have no name.
            self.user = getpass.getuser()
        self.short_name = f"{self.user} {digest([self._id, self._place])[:6]}"
        tags = {FOLDER_TAG: self._place, _ID: self._id, _HOST: self._host}
        tags["mlflow.source.name"] = self._place  # a column in the UI
        self.tags = {key: value for key, value in tags.items() if value}

    def owns(self, tags: Mapping[str, str]) -> bool:
        if not self.is_related(tags) or FOLDER_TAG not in tags:
            return False
        if tags[FOLDER_TAG] == self._place:
            return bool(self._id) or tags.get(_HOST, self._host) == self._host
        is_from_here = bool(self._id) and tags.get(_HOST) == self._host
        return is_from_here and self._has_left(tags[FOLDER_TAG])

    def is_related(self, tags: Mapping[str, str]) -> bool:
        """Return whether the run may come from this folder, or from one of which it is a copy."""
        return tags.get(_ID, "") == self._id

    def _has_left(self, place: str) -> bool:
        try:
            return "://" not in place and folder_id(open_folder(place)) != self._id
        except InputError:
            return False
