"""Copies a folder as it is: with its links, its empty folders and its modes."""

from __future__ import annotations

import os
import shutil
from pathlib import Path
from typing import Collection

from masktof_cam.errors import warn
from masktof_cam.formats.claims import entries_under, is_real_folder


class Tree:
    def __init__(self, root: Path) -> None:
        self.root, self.entries = root, entries_under(root)
        self._folders = list(filter(is_real_folder, self.entries))

    def target_inside(self, link: Path) -> Path | None:
        """What a link leads to, if that is in the tree."""
        target, root = Path(os.path.realpath(link)), self.root.resolve()
        is_inside = link.is_symlink() and (target == root or root in target.parents)
        return self.root / target.relative_to(root) if is_inside else None

    def _link_text(self, link: Path) -> str:
        """A link within the tree leads within the copy. Any other leads where it did."""
        text = os.readlink(link)
        as_written = Path(os.path.normpath(link.parent.relative_to(self.root) / text))
        if not as_written.is_absolute() and as_written.parts[:1] != ("..",):
            return text
        if (target := self.target_inside(link)) is not None:
            return os.path.relpath(target, link.parent)
        return text if os.path.isabs(text) else os.path.realpath(link)

    def make_folders(self, destination: Path) -> None:
        for folder in self._folders:
            (destination / folder.relative_to(self.root)).mkdir()

    def leave_out(self, paths: Collection[Path]) -> None:
        self.entries = [entry for entry in self.entries if entry not in paths]

    def copy_the_rest(self, destination: Path) -> None:
        """All that is not there yet. What is there gets the mode of its original."""
        for entry in self.entries:
            copy = destination / entry.relative_to(self.root)
            if is_real_folder(entry):
                continue
            if copy.exists():
                shutil.copymode(entry, copy)
            elif entry.is_symlink():
                copy.symlink_to(self._link_text(entry))
            elif entry.is_file():
                shutil.copyfile(entry, copy)
                shutil.copymode(entry, copy)
            else:
                warn(f"{entry} is a pipe, a socket or a device, and is not copied.")

    def finish(self, copy: Path, is_new: bool) -> None:
        """Once it is published, as a folder's mode may forbid writing in it."""
        own = {entry.relative_to(self.root) for entry in self.entries}
        if earlier := [each for each in entries_under(copy) if each.relative_to(copy) not in own]:
            warn(
                f"{copy} also holds {len(earlier)} files or folders of an earlier run, such as "
                f"{earlier[0].name}. They were not removed; use an empty folder to keep runs apart."
            )
        for folder in (*reversed(self._folders), *([self.root] if is_new else [])):
            shutil.copymode(folder, copy / folder.relative_to(self.root))
