"""The one function that writes files: a reader sees all of the new content, or all of the old."""

import errno
import os
import shutil
import stat
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

# Text, bytes, or a function that writes to the open file.
Content = str | bytes | Callable[[BinaryIO], object]
_WRITABLE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


def require_writable(path: Path) -> None:
    """Refuse a write-protected file, which renaming would replace. The mode binds root too."""
    if path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & _WRITABLE):
        raise PermissionError(errno.EACCES, "it is write-protected", str(path))


def is_stream(path: Path) -> bool:
    """Whether it is a device, a pipe or an open descriptor, which must not be replaced."""
    if not path.exists() or path.is_dir():
        return False
    is_descriptor = path.parent.name == "fd" and path.parts[1:2] in (("dev",), ("proc",))
    return not path.is_file() or is_descriptor or path.parent == Path("/dev")


def _fill(file: BinaryIO, content: Content) -> None:
    if callable(content):
        content(file)
    else:
        file.write(content.encode() if isinstance(content, str) else content)


def write_atomically(path: Path, content: Content) -> None:
    """Write beside the file, then take its place. A file that exists keeps its permissions."""
    require_writable(path)
    if is_stream(path):
        with open(path, "ab") as file:
            _fill(file, content)
        return
    path = Path(os.path.realpath(path))
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "wb") as file:
            if path.exists():
                shutil.copymode(path, partial)
            _fill(file, content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        if partial.exists():
            partial.unlink()
