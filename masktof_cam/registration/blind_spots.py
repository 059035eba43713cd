"""Shifts that a flat field cannot show, as no open cell crosses a pixel's border during them."""

from __future__ import annotations

import dataclasses
from typing import Callable

import numpy as np

from masktof_cam.optics.pose import Pose

MOST_BLIND_PX = 0.05
_STEP_PX, _MOST_PX = 0.01, 0.5
#: A pose whose misfit is within this share of the best one's fits as well.
_AS_GOOD = 1.002


def _shifted(pose: Pose, axis: int, by_px: float) -> Pose:
    x, y = np.add(pose.offset_px, by_px * np.eye(2)[axis]).tolist()
    return dataclasses.replace(pose, offset_px=(x, y))


def _middle(pose: Pose, fits: Callable[[Pose], bool]) -> tuple[Pose, list[float]]:
    """Of the shifts that fit, and how far they reach from it along each axis."""
    reaches_px = []
    for axis in (0, 1):
        ends_px = [0.0, 0.0]
        for end, step_px in enumerate((-_STEP_PX, _STEP_PX)):
            while abs(ends_px[end]) < _MOST_PX and fits(
                _shifted(pose, axis, ends_px[end] + step_px)
            ):
                ends_px[end] += step_px
        pose = _shifted(pose, axis, sum(ends_px) / 2)
        reaches_px.append((ends_px[1] - ends_px[0]) / 2)
    return pose, reaches_px


def centred(pose: Pose, misfit: Callable[[Pose], float]) -> tuple[Pose, float]:
    """The middle of the poses that fit as well as this one, and how far they reach from it."""
    limit = misfit(pose) * _AS_GOOD
    # Where neither axis shows a shift, the image shows no small turn or change of scale either.
    square = dataclasses.replace(
        pose, rotation_deg=90.0 * round(pose.rotation_deg / 90), scale=1.0, distortion=0.0
    )
    middle, reaches_px = _middle(square, lambda each: misfit(each) <= limit)
    if min(reaches_px) <= MOST_BLIND_PX:
        middle, reaches_px = _middle(pose, lambda each: misfit(each) <= limit)
    return middle, max(reaches_px)
