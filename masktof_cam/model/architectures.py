"""The sizes of the gathering nets."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

from masktof_cam.model import features
from masktof_cam.model.gathering import Ring
from masktof_cam.model.trunk import Layers


@dataclass(frozen=True)
class Architecture:
    planes: tuple[str, ...]  # those of `features.PLANES` that it is shown
    layers: Layers
    smoothing_px: tuple[int, ...]  # the distance of each pass before the move; one more follows it
    rings: tuple[Ring, ...]
    #: The head's planes that have a value for each pixel, or None for all. The rest have one for
    #: each 2 x 2 block, which is a quarter of the work.
    by_pixel: tuple[str, ...] | None
    aperture_terms: int = 0  # how many of each aperture's descriptors it reads
    #: How many values a block's descriptors are first reduced to, if they are. Compiled code does
    #: that once, and then reads only those in each frame.
    aperture_summaries: int | None = None


def _rings(axes_px: tuple[int, ...], diagonals_px: tuple[int, ...]) -> tuple[Ring, ...]:
    return (*(Ring(px, False) for px in axes_px), *(Ring(px, True) for px in diagonals_px))


#: For a camera with no mask.
ARCHITECTURES = {
    "fast": Architecture(
        # Its other planes saturate, and only "gap" tells the lip beside a wide one from a wire.
        (*features.BASIC_PLANES, "gap"),
        Layers((16, 16, 32), ("", "s", "ss"), ("", "")),
        (1, 2),
        _rings((1, 2, 4), (1,)),
        by_pixel=("move", "trust", "farther", "down", "across", "nudge"),
    ),
    "quality": Architecture(
        tuple(name for name in features.PLANES if name != "gap"),
        Layers((32, 48, 64), ("s", "sss", "sss"), ("ss", "ss")),
        (1, 2, 3),
        _rings((1, 2, 3, 5), (1, 2, 4)),
        by_pixel=None,
    ),
}
MASKED_ARCHITECTURES = {
    # It sees and decides a little less, to make up for the time that reading the mask takes.
    "fast": dataclasses.replace(
        ARCHITECTURES["fast"],
        planes=tuple(
            name for name in features.BASIC_PLANES if name not in ("fine bend", "brightness")
        ),
        by_pixel=("move", "trust", "farther", "down", "across"),
        aperture_terms=4,
        aperture_summaries=4,
    ),
    "quality": dataclasses.replace(ARCHITECTURES["quality"], aperture_terms=8),
}
