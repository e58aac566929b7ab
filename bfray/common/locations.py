"""Turning a path or a URI into the folder that it names."""

import os
from pathlib import Path
from urllib.parse import urlsplit

from bfray.common.bucket import RemoteFolder
from bfray.common.errors import InputError
from bfray.common.folder import Folder, LocalFolder, Location


def open_folder(location: Location) -> Folder:
    text = os.fspath(location)
    if text.lower().startswith("file://"):
        return LocalFolder(Path(path_of_file_uri(text)))
    if "://" not in text:
        return LocalFolder(Path(text))
    return RemoteFolder(text)


def path_of_file_uri(uri: str) -> str:
    """Return the path that a file:// URI names. On Windows, file:///C:/x is C:\\x."""
    from urllib.request import url2pathname  # That module is slow to import.

    parts = urlsplit(uri)
    if parts.netloc.lower() not in ("", "localhost"):
        raise InputError(
            f"{uri} names the machine {parts.netloc!r}. Give a plain path, or put three slashes "
            "before a full one, as in file:///data/out"
        )
    if parts.query or parts.fragment:
        raise InputError(f"{uri} has a ? or a # in it. Give a plain path, or write %3F and %23")
    return url2pathname(parts.path)
