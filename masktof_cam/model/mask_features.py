"""What a mask of mixed apertures shows: how each pixel differs from the wide ones around it."""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from masktof_cam.model.features import Features, reciprocal
from masktof_cam.model.neighbours import DIRECTIONS, Neighbours, window_sums

PLANE_COUNT = 8
#: Shares of the depth at which a plane turns from linear to about logarithmic.
_FINE_KNEE, _COARSE_KNEE = 0.002, 0.03
_TINY = 1e-30


class MaskFeatures(NamedTuple):
    planes: list[Tensor]
    wide_mm: Tensor  # the mean depth around, in which wide apertures weigh the most
    step_mm: Tensor  # the mean step to a neighbour, but at least that of a little noise
    off_mean_mm: Tensor  # from the mean of its 3 x 3 window
    brightness: Tensor  # the light that a pixel got, over the mean around it


def _compressed(x: Tensor) -> Tensor:
    """Close to half of asinh up to 100, from operators that every runtime has."""
    size = x.abs() + 1
    return x * 0.8 * size.sqrt().sqrt() / size


def extract(depth_mm: Tensor, throughput: Tensor, seen: Features) -> MaskFeatures:
    valid, light = seen.valid, seen.light

    def mean(image: Tensor, weight: Tensor, radius_px: int) -> Tensor:
        return window_sums(image * weight, radius_px) / (window_sums(weight, radius_px) + _TINY)

    weight, received = throughput * throughput * valid, light * throughput
    wide_mm, wide_light = mean(depth_mm, weight, 2), mean(light, weight, 2)
    brightness = received / (mean(received, valid, 3) + _TINY)
    depths, wides = Neighbours(depth_mm, 1), Neighbours(wide_mm, 1)
    steps_mm = [
        (other_mm - depth_mm).abs() * other_mm.clamp(0, 1)
        for step in DIRECTIONS
        for other_mm in depths.pair(step)
    ]
    own_mm = depth_mm.clamp(min=1)
    step_mm = (functools.reduce(torch.add, steps_mm) * 0.125).maximum(own_mm * _FINE_KNEE)
    per_mm, behind_mm = reciprocal(own_mm) * valid, depth_mm - wide_mm
    fine_per_mm = per_mm * (1 / _FINE_KNEE)
    aheads_mm = [wides.at(step) for step in DIRECTIONS[:2]]
    off_mean_mm = (depth_mm - mean(depth_mm, valid, 1)) * valid
    planes = [
        _compressed(behind_mm * fine_per_mm),
        _compressed(behind_mm * per_mm * (1 / _COARSE_KNEE)) * 2,
        _compressed(behind_mm * valid / step_mm) * 2,
        _compressed(off_mean_mm * brightness * fine_per_mm * 0.5),
        *(_compressed((mm - wide_mm) * mm.clamp(0, 1) * fine_per_mm) for mm in aheads_mm),
        (light - wide_light) * valid / (light + wide_light + _TINY) * 4,
        (brightness - 1) / (brightness + 1) * 2,
    ]
    return MaskFeatures(planes, wide_mm, step_mm, off_mean_mm, brightness)
