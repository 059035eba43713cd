"""The one channel of depth in an OpenEXR file."""

from __future__ import annotations

import contextlib
import os
import sys
from pathlib import Path
from typing import Any, Iterator

import numpy as np

from masktof_cam.errors import MaskTofError, first_line, import_extra
from masktof_cam.frame import check_image_size

_MOST_CHANNELS = 8
_DEPTH_NAMES = ("z", "depth", "y", "r")


@contextlib.contextmanager
def _quietly(path: Path) -> Iterator[None]:
    """The library prints its errors as well, on the stream that may hold our JSON."""
    sys.stdout.flush()
    with open(os.devnull, "wb") as nowhere, contextlib.ExitStack() as restore:
        for descriptor in (1, 2):
            saved = os.dup(descriptor)
            restore.callback(os.close, saved)
            restore.callback(os.dup2, saved, descriptor)
            os.dup2(nowhere.fileno(), descriptor)
        try:
            yield
        except (RuntimeError, ValueError, IndexError, KeyError, TypeError) as error:
            raise MaskTofError(
                f"{path} is not an EXR image, or is damaged: {first_line(error)}"
            ) from error


def exr_size(path: Path) -> tuple[int, int]:
    """From its header, which is checked against the limits."""
    library = import_extra("OpenEXR", "exr")
    with _quietly(path):
        file = library.File(str(path), True, True)
        header = file.header()
        width, height = (int(high) - int(low) + 1 for low, high in zip(*header["dataWindow"]))
        is_deep = "deep" in str(header.get("type"))
        if len(file.parts) > 1 or is_deep or len(header["channels"]) > _MOST_CHANNELS:
            raise MaskTofError(f"{path} is not one flat image of up to {_MOST_CHANNELS} channels.")
    check_image_size(width, height, path)
    return width, height


def _opened(path: Path) -> tuple[Any, list[str]]:
    """The file, and the channels that hold its depth."""
    exr_size(path)
    with _quietly(path):
        file = import_extra("OpenEXR", "exr").File(str(path), True)
        images = {name: channel.pixels for name, channel in file.channels().items()}
    for wanted in _DEPTH_NAMES:
        for name, image in images.items():
            if len(images) > 1 and name.lower().rpartition(".")[2] != wanted:
                continue
            copies = [each for each in images if images[each].tobytes() == image.tobytes()]
            is_colour = name == "R" and any(
                images[c].any() for c in {*images} & {*"GB"} - {*copies}
            )
            if not is_colour:
                return file, copies
    raise MaskTofError(
        f"{path} has the channels {', '.join(map(repr, images))}, and is not a depth image. "
        "That has one channel, or one named Z or depth."
    )


def read_exr(path: Path) -> np.ndarray:
    file, names = _opened(path)
    return np.array(file.channels()[names[0]].pixels)


def write_exr_with(path: Path, depth: np.ndarray, destination: Path) -> None:
    file, names = _opened(path)
    for name in names:
        file.channels()[name].pixels[:] = depth
    try:
        file.write(str(destination))
    except RuntimeError as error:
        raise OSError(first_line(error)) from error
