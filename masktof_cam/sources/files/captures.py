"""The folders that phone apps save. Their layout gives the units and the lens."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from masktof_cam.errors import MaskTofError
from masktof_cam.formats.text import read_json
from masktof_cam.sources.reading import IN_MM, Units


class Capture(NamedTuple):
    app: str
    units: Units
    lens_file: Path  # which also shows that it is such a folder
    #: The lens is the colour camera's, which the depth is a scaled copy of.
    lens_size: tuple[int, int]


def _record3d(metadata: Path) -> Capture | None:
    try:
        stated = read_json(metadata)
        if {"K", "dw", "dh"} <= stated.keys():
            size = int(stated["w"]), int(stated["h"])
            return Capture("Record3D", Units(1000.0, "its format"), metadata, size)
    except (MaskTofError, AttributeError, KeyError, TypeError, ValueError, OverflowError):
        pass  # another program's file of that name
    return None


def capture_of(depth_path: Path) -> Capture | None:
    folder = depth_path.absolute().parent
    root, suffix = folder.parent if folder.name == "depth" else folder, depth_path.suffix.lower()
    is_stray = all((root / name).is_file() for name in ("camera_matrix.csv", "odometry.csv"))
    if is_stray and folder != root and suffix in (".png", ".npy"):
        return Capture("Stray Scanner", IN_MM, root / "camera_matrix.csv", (1920, 1440))
    if suffix in (".exr", ".npy") and (root / "metadata.json").is_file():
        return _record3d(root / "metadata.json")
    return None
