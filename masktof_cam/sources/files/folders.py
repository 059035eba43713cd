"""Which files in a folder are depth."""

from __future__ import annotations

import contextlib
import fnmatch
from pathlib import Path
from typing import Callable, Sequence

import numpy as np

from masktof_cam.errors import MaskTofError, UsageError, warn
from masktof_cam.formats.arrays import npz_members
from masktof_cam.formats.images import read_header, read_image
from masktof_cam.sources.files import file_names
from masktof_cam.sources.files.file_names import NPZ_DEPTHS, Kind
from masktof_cam.sources.files.raw_phases import CORRELATIONS

#: A folder often holds these beside its depth images, as timestamps, poses or derived clouds.
_TABLES, _SECOND_CHOICES = (".txt", ".csv"), (".pcd", ".pgm")
_NOT_BESIDE_OTHERS = (".mkv", ".xyz")
_MOST_LABELS, _LARGEST_LABEL = 32, 255


def _is_picture(path: Path) -> bool:
    with contextlib.suppress(MaskTofError):  # told if it is read
        return path.suffix.lower() in file_names.PICTURE_SUFFIXES and read_header(path).is_eight_bit
    return False


def _has_other_arrays(path: Path) -> bool:
    with contextlib.suppress(MaskTofError):
        known = {*NPZ_DEPTHS, CORRELATIONS}
        return path.suffix.lower() == ".npz" and not known.intersection(npz_members(path))
    return False


def _is_labels(path: Path) -> bool:
    """A few small whole numbers."""
    if path.suffix.lower() in file_names.PICTURE_SUFFIXES:
        with contextlib.suppress(MaskTofError):  # told when it is read
            image = read_image(path)
            is_small = image.dtype.kind in "iu" and 0 < image.max() <= _LARGEST_LABEL
            return is_small and len(np.unique(image)) <= _MOST_LABELS
    return False


class Selection:
    """Of the files under `root`, those that are depth, and why each other image is not."""

    def __init__(self, root: Path, paths: Sequence[Path], takes_raw: bool) -> None:
        self._kinds = {
            path: file_names.kind_of(path.relative_to(root))
            for path in paths
            if path.suffix.lower() in file_names.DEPTH_SUFFIXES
            and not any(part.startswith(".") for part in path.relative_to(root).parts)
        }
        self.depth = [path for path, kind in self._kinds.items() if kind is not Kind.AMPLITUDE]
        #: Those that are surely no depth, and those that may be.
        self.others: dict[str, list[Path]] = {}
        self.doubted: dict[str, list[Path]] = {}
        self._drop(self.others, "colour, label or confidence images", self._is(Kind.OTHER))
        self._drop(self.others, "pictures of 8 bits", _is_picture)
        for suffix in (*_TABLES, *(() if takes_raw else file_names.RAW_SUFFIXES)):
            self._drop_lesser(self.others, suffix, self.depth)
        self._drop(
            self.others,
            "archives of other arrays",
            lambda path: path.parent != root and _has_other_arrays(path),
        )
        for suffix in _NOT_BESIDE_OTHERS:
            self._drop_lesser(self.doubted, suffix, self.depth)
        for folder in {path.parent for path in self.depth}:
            for suffix in _SECOND_CHOICES:
                self._drop_lesser(
                    self.doubted, suffix, [p for p in self.depth if p.parent == folder]
                )
        if named := {path.parent for path in filter(self._is(Kind.DEPTH), self.depth)}:
            self._drop(
                self.doubted,
                "files whose names do not say depth, as others' do",
                lambda path: (
                    self._kinds[path] is None
                    and (
                        path.parent not in named or path.suffix.lower() in file_names.IMAGE_SUFFIXES
                    )
                ),
            )
        else:
            self._drop_labels()
            with_images = {
                path.parent
                for path in self.depth
                if path.suffix.lower() not in file_names.CLOUD_SUFFIXES
            }
            why = "clouds in folders of their own, which may be models of objects"
            self._drop(
                self.doubted, why, lambda path: bool(with_images) and path.parent not in with_images
            )

    def _is(self, kind: Kind) -> Callable[[Path], bool]:
        return lambda path: self._kinds[path] is kind

    def _drop(self, into: dict[str, list[Path]], why: str, test: Callable[[Path], bool]) -> None:
        if dropped := dict.fromkeys(filter(test, self.depth)):
            into.setdefault(why, []).extend(dropped)
            self.depth = [path for path in self.depth if path not in dropped]

    def _drop_lesser(self, into: dict[str, list[Path]], suffix: str, among: list[Path]) -> None:
        lesser = {path for path in among if path.suffix.lower() == suffix}
        if len(lesser) < len(among):
            self._drop(into, f"{suffix} files", lesser.__contains__)

    def _drop_labels(self) -> None:
        """One file speaks for all that are named like it but for their numbers."""
        verdicts: dict[object, bool] = {}
        for path in self.depth:
            if file_names.series_of(path) not in verdicts:
                verdicts[file_names.series_of(path)] = _is_labels(path)
        if not all(verdicts.values()):
            why = "images that hold a few small numbers, as labels do"
            self._drop(self.doubted, why, lambda path: verdicts[file_names.series_of(path)])


def no_depth_files(folder: Path, remedy: str) -> MaskTofError:
    suffixes = ", ".join(file_names.DEPTH_SUFFIXES)
    return MaskTofError(f"{folder} holds no depth files ({suffixes}). {remedy}")


def depth_files(folder: Path, takes_raw: bool) -> list[Path]:
    """Those of one sequence: in its subfolder `depth` if it has no others."""
    selection = Selection(folder, file_names.visible_files(folder), takes_raw)
    inner = folder / "depth"
    if inner.is_dir() and all(path.suffix.lower() in _TABLES for path in selection.depth):
        return depth_files(inner, takes_raw)
    for why, paths in {**selection.others, **selection.doubted}.items():
        if paths[0].suffix.lower() == ".txt":  # notes and lists, as every data set has them
            continue
        warn(
            f"{folder}: skipping {len(paths)} {why}, such as {paths[0].name}. Name one to read it."
        )
    if not selection.depth:
        raise no_depth_files(folder, "Name a recording, or the folder that the files are in.")
    return selection.depth


def matching(root: Path, paths: Sequence[Path], patterns: Sequence[str]) -> list[Path]:
    """By a file's name, by its path from `root`, or by a folder that it is in."""

    def matches(path: Path, pattern: str) -> bool:
        relative = path.relative_to(root)
        names = (path.name, *(each.as_posix() for each in (relative, *list(relative.parents)[:-1])))
        return any(fnmatch.fnmatchcase(name, pattern.rstrip("/")) for name in names)

    known = [path for path in paths if path.suffix.lower() in file_names.DEPTH_SUFFIXES]
    for pattern in patterns:
        if not any(matches(path, pattern) for path in known):
            raise UsageError(f"No depth file in {root} matches --only {pattern!r}.")
    return [path for path in known if any(matches(path, pattern) for pattern in patterns)]
