"""The one way to claim, write and publish an output.

A run writes under a hidden name that ends in `.partial`, and holds a lock on it. The lock keeps a
second run out, and ends with the process, so a partial that is not locked was left by a killed run.
The output itself is touched only by the rename that publishes it.
"""

from __future__ import annotations

import abc
import contextlib
import itertools
import os
import re
import shutil
import sys
from pathlib import Path
from typing import Iterator, TypeVar

from masktof_cam.errors import MaskTofError, warn
from masktof_cam.formats.inputs import check_not_input

_Self = TypeVar("_Self", bound="Claim")
_MAX_NAME_BYTES = 200
_IN_A_FOLDER = ".masktof-cam.partial"
_PARTIAL = re.compile(r"(^|/)\.[^/]*\.partial(/|$)")


def shortened(name: str, max_bytes: int) -> str:
    """File systems limit a name's bytes, not its characters."""
    return os.fsencode(name)[:max_bytes].decode(errors="ignore")


def entries_under(folder: Path) -> list[Path]:
    """At any depth but not through links, without what a run is still writing."""

    def refuse(error: OSError) -> None:
        raise error

    walk = os.walk(folder, onerror=refuse)
    found = (Path(parent, name) for parent, folders, files in walk for name in (*folders, *files))
    return sorted(
        path for path in found if not _PARTIAL.search(path.relative_to(folder).as_posix())
    )


def files_under(folder: Path) -> list[Path]:
    return [path for path in entries_under(folder) if path.is_file()]


def is_real_folder(path: Path) -> bool:
    """And not a link to one."""
    return path.is_dir() and not path.is_symlink()


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError) as error:
        raise MaskTofError(f"{folder} cannot be a folder: a file is in the way.") from error


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Names the output, and not its hidden stand-in, in an error of the system's."""
    try:
        yield
    except OSError as error:
        raise MaskTofError(f"Cannot write {path}: {error.strerror or error}.") from error


def lock(descriptor: int, path: Path) -> None:
    """Until the descriptor is closed, or the process ends in any way."""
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
def locked(path: Path, output: Path | None = None) -> Iterator[None]:
    """`output` is the name for an error. Raises FileNotFoundError if `path` was just replaced."""
    if sys.platform == "win32":
        yield
        return
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        lock(descriptor, output or path)
        if not os.path.samestat(os.fstat(descriptor), path.stat()):
            raise FileNotFoundError(path)
        yield
    finally:
        os.close(descriptor)


def check_replaceable(path: Path, overwrite: bool) -> None:
    if not os.path.lexists(path):
        return
    check_not_input(path)
    if path.is_dir():
        raise MaskTofError(f"{path} is a folder. Give a file name.")
    if not overwrite:
        raise MaskTofError(f"{path} already exists. Choose another name, or pass --overwrite.")
    with contextlib.suppress(FileNotFoundError), locked(path):  # a recording grows in place
        pass


def _move_into_place(partial: Path, path: Path) -> None:
    if path.exists() and not partial.is_symlink():  # or a power cut could lose both
        with partial.open("rb+" if os.access(partial, os.W_OK) else "rb") as file:
            os.fsync(file.fileno())
    partial.replace(path)


def _remove(path: Path) -> None:
    if is_real_folder(path):
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            path.unlink()


def _name_older_partials(folder: Path, name_pattern: str) -> None:
    """Release 0.1 put its process number in the name and took no lock, so it may still be alive."""
    pattern = re.compile(rf"\.{name_pattern}\.[0-9]+\.partial", re.S)
    with contextlib.suppress(OSError):
        for name in filter(pattern.fullmatch, os.listdir(folder)):
            warn(f"An earlier run left {folder / name}. Delete it, unless that run is still going.")


class Claim(abc.ABC):
    """Leaving its `with` block discards whatever has not been published."""

    def __init__(self, path: Path, overwrite: bool, partial: Path, is_folder: bool) -> None:
        self.path, self.overwrite, self.partial = path, overwrite, partial
        self._held = contextlib.ExitStack()
        self._is_held = False
        make_folder(partial.parent)
        try:
            with writing(path):
                while not self._take(is_folder):
                    pass
        except KeyboardInterrupt:
            self.release()
            raise

    def _take(self, is_folder: bool) -> bool:
        try:
            self.partial.mkdir() if is_folder else self.partial.touch(exist_ok=False)
        except FileExistsError:
            self._clear_leftover()
            return False
        self._is_held = True
        try:
            self._held.enter_context(locked(self.partial, self.path))
        except FileNotFoundError:  # another run took it for a leftover
            self._is_held = False
        return self._is_held

    def _clear_leftover(self) -> None:
        if self.partial.is_symlink():
            self.partial.unlink()
            return
        with contextlib.suppress(FileNotFoundError), locked(self.partial, self.path):
            if not self.partial.is_dir():
                self.partial.unlink()
            elif self.partial.name != _IN_A_FOLDER and any(self.partial.iterdir()):
                warn(f"A run that was killed had recorded frames. They are in {self._set_aside()}.")
            else:
                shutil.rmtree(self.partial)

    def _set_aside(self) -> Path:
        stem = shortened(self.path.stem, _MAX_NAME_BYTES)
        names = (self.path.with_name(f"{stem}.unfinished-{n}") for n in itertools.count(1))
        folder = next(name for name in names if not os.path.lexists(name))
        self.partial.rename(folder)
        return folder

    @abc.abstractmethod
    def publish(self) -> None: ...

    def release(self) -> None:
        if self._is_held:
            _remove(self.partial)
        self._is_held = False
        self._held.close()

    def __enter__(self: _Self) -> _Self:
        return self

    def __exit__(self, *_failure: object) -> None:
        self.release()


def _beside(path: Path) -> Path:
    return path.parent / f".{shortened(path.name, _MAX_NAME_BYTES)}.partial"


class FileClaim(Claim):
    """Write to the file `partial`, and then publish it."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        check_replaceable(path, overwrite)
        _name_older_partials(path.parent, re.escape(path.name))
        super().__init__(path, overwrite, _beside(path), is_folder=False)

    def publish(self) -> None:
        check_replaceable(self.path, self.overwrite)
        with writing(self.path):
            _move_into_place(self.partial, self.path)
        self._is_held = False


class _ManyFiles(Claim):
    def publish(self) -> None:
        """Moves all that is in `partial` up into its folder. Other files there stay."""
        names = sorted(each.relative_to(self.partial) for each in self.partial.rglob("*"))
        folder = self.partial.parent
        files = [name for name in names if not is_real_folder(self.partial / name)]
        for name in files:
            replaces_link = (self.partial / name).is_symlink() and (folder / name).is_symlink()
            if not (replaces_link and self.overwrite):
                check_replaceable(folder / name, self.overwrite)
        with writing(self.path):
            for name in set(names).difference(files):
                make_folder(folder / name)
            for name in files:
                _move_into_place(self.partial / name, folder / name)


class FolderClaim(_ManyFiles):
    """Write files in the folder `partial`, and publish them, as often as needed."""

    def __init__(self, folder: Path, overwrite: bool) -> None:
        self.is_new = not os.path.lexists(folder)
        _name_older_partials(folder, ".*")
        super().__init__(folder, overwrite, folder / _IN_A_FOLDER, is_folder=True)

    def release(self) -> None:
        super().release()
        if self.is_new:
            with contextlib.suppress(OSError):  # only if it is empty
                self.path.rmdir()


class RecordingClaim(_ManyFiles):
    """For a file or its parts. Their frames cannot be made again, so they are never cleared."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        super().__init__(path, overwrite, _beside(path), is_folder=True)

    def keep_aside(self) -> Path:
        """Returns the visible folder that now holds the files."""
        self._is_held = False
        with writing(self.path):
            return self._set_aside()
