"""Paths and ``file://`` URLs, as names that `open` takes."""

import os
import re
from urllib.request import url2pathname

# A scheme has two characters or more, unlike a drive on Windows.
_URL = re.compile(r"([a-z][a-z0-9+.:-]+)://", re.IGNORECASE)
_FILE_URL = re.compile(r"file:(?://(?:localhost)?)?(/(?!/).*)", re.IGNORECASE | re.DOTALL)


def local_path(path: str | os.PathLike[str]) -> str:
    name = os.fsdecode(path)
    if local := _FILE_URL.fullmatch(name):
        return url2pathname(local[1])
    if not (url := _URL.match(name)):
        return name
    if url[1].lower() == "file":
        raise ValueError(
            f"{name!r} does not name a file on this machine. Give a plain path, or an "
            "absolute one after file://, as in file:///data/events.tns."
        )
    raise ValueError(
        f"{url[0]} URLs are not supported, only paths and file:// URLs. Use a local copy "
        "of the file, or mount the storage as a folder."
    )
