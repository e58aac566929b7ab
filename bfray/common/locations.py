"""Turning a path or a URI into the folder that it names."""

import os
from pathlib import Path
from urllib.parse import unquote, urlsplit

from bfray.common.bucket import RemoteFolder
from bfray.common.folder import Folder, LocalFolder, Location


def open_folder(location: Location) -> Folder:
    text = os.fspath(location)
    if text.startswith("file://"):
        return LocalFolder(Path(unquote(urlsplit(text).path)))
    if "://" not in text:
        return LocalFolder(Path(text))
    return RemoteFolder(text)
