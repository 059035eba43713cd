"""Files that appear whole or not at all, and never over a user's own."""

from __future__ import annotations

import contextlib
import json
import os
import sys
from pathlib import Path
from typing import Any, BinaryIO, Iterator

from masktof_cam.errors import MaskTofError, warn


def check_writable(path: Path, overwrite: bool) -> None:
    """Fail now rather than after the work, and make the folder."""
    if path.is_dir():
        raise MaskTofError(f"{path} is a folder. Give a file name.")
    if os.path.lexists(path) and not overwrite:
        raise MaskTofError(f"{path} already exists. Choose another name, or pass --overwrite.")
    if path.is_file():
        with locked(path):
            pass
    make_folder(path.parent)


def lock(descriptor: int, path: Path) -> None:
    """Claim an open file or folder until it is closed, or the process ends in any way."""
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError as error:
        raise MaskTofError(
            f"Another run is writing to {path}. Wait for it to end, or choose another name."
        ) from error
    except OSError as error:
        warn(f"{path} cannot be locked ({error.strerror}), so a second writer would go unnoticed.")


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    if sys.platform == "win32":
        yield
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        lock(descriptor, path)
        yield
    finally:
        os.close(descriptor)


def shortened(name: str, max_bytes: int) -> str:
    """File systems limit a name's bytes, not its characters."""
    return os.fsencode(name)[:max_bytes].decode(errors="ignore")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError) as error:
        raise MaskTofError(f"{folder} cannot be a folder: a file is in the way.") from error


@contextlib.contextmanager
def atomic_path(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden name to write to; it becomes `path` if the block succeeds."""
    check_writable(path, overwrite)
    partial = path.with_name(f".{shortened(path.name, 200)}.{os.getpid()}.partial")
    try:
        yield partial
        check_writable(path, overwrite)
        partial.replace(path)
    except OSError as error:
        raise MaskTofError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def atomic_file(path: Path, overwrite: bool) -> Iterator[BinaryIO]:
    with atomic_path(path, overwrite) as partial, partial.open("wb") as stream:
        yield stream


def write_json(path: Path, document: Any, overwrite: bool) -> None:
    with atomic_file(path, overwrite) as stream:
        stream.write(json.dumps(document, indent=2, allow_nan=False).encode() + b"\n")
