"""Registration files."""

from __future__ import annotations

from pathlib import Path

from masktof_cam.formats.text import read_json
from masktof_cam.optics.registration import Registration


def load_registration(name: str | Path) -> Registration:
    """A registration file, or `aligned`: the tile's origin exactly on pixel (0, 0)."""
    if name == "aligned":
        return Registration()
    return Registration.from_json(read_json(Path(name)), name)
