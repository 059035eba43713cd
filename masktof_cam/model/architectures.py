"""The sizes of our nets."""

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
    smoothing_px: tuple[int, ...]  # the distance of each pass but the last, which is at 1 px
    rings: tuple[Ring, ...]  # where the gathering head looks for donors; none for the mean head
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
        (*features.BASIC_PLANES, "lip"),
        Layers((16, 16, 32), ("", "s", "ss"), ("", "")),
        (1, 2),
        _rings((1, 2, 4), (1,)),
        by_pixel=("move", "trust", "farther", "down", "across", "nudge"),
    ),
    "quality": Architecture(
        tuple(features.PLANES),
        Layers((32, 48, 64), ("s", "sss", "sss"), ("ss", "ss")),
        (1, 2, 3),
        _rings((1, 2, 3, 5), (1, 2, 4)),
        by_pixel=None,
    ),
}
# As accurate as `fast` for less work. Checkpoints and the mask rig's small model still have that.
ARCHITECTURES["slim"] = dataclasses.replace(
    ARCHITECTURES["fast"],
    planes=tuple(name for name in ARCHITECTURES["fast"].planes if name != "brightness"),
    layers=dataclasses.replace(ARCHITECTURES["fast"].layers, down="s"),
)
MASKED_ARCHITECTURES = {
    "slim": dataclasses.replace(ARCHITECTURES["slim"], aperture_terms=4, aperture_summaries=4),
    # It sees and decides a little less, to make up for the time that reading the mask takes.
    "fast": dataclasses.replace(
        ARCHITECTURES["fast"],
        planes=tuple(
            name for name in ARCHITECTURES["fast"].planes if name not in ("fine bend", "brightness")
        ),
        by_pixel=("move", "trust", "farther", "down", "across"),
        aperture_terms=4,
        aperture_summaries=4,
    ),
    "quality": Architecture(
        tuple(features.PLANES),
        Layers((24, 40, 56), ("d", "dd", "dd"), ("d", "d")),
        (3,),
        rings=(),
        by_pixel=None,
        aperture_terms=8,
    ),
    "quality-gathering": dataclasses.replace(ARCHITECTURES["quality"], aperture_terms=8),
}
