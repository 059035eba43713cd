"""Promises to users that hold whatever the weights are."""

from __future__ import annotations

import functools
from typing import Iterator

import torch
from torch import Tensor

from masktof_cam.model.neighbours import DIRECTIONS, Neighbours, scaled, window_maxima

#: Depths that span less than this share of the farthest are surface relief, and hold no edge.
RELIEF_SHARE = 0.02
_NO_NOISE_SHARE, _DEEP_GAP_SHARE, _SLACK_SHARE = 5e-5, 0.5, 0.005
#: Two depths agree within this distance, or this share of the depth if that is more.
_AGREE_MM, _AGREE_SHARE = 50.0, 0.03
_MOST_DISSENT, _MOST_AGREEMENTS_MOVED = 3, 1.5
#: Of eight neighbours.
_APART_DISSENT, _MOST_CONFIDENCE_APART = 5, 0.45


def _eight_around(image: Tensor, distance_px: int) -> Iterator[Tensor]:
    around = Neighbours(image, distance_px)
    for offset in scaled(DIRECTIONS, distance_px):
        yield from around.pair(offset)


def is_near_an_edge(relative_span: Tensor) -> Tensor:
    """Surface relief is only smoothed: no point moves elsewhere."""
    return relative_span > RELIEF_SHARE


def is_free_of_noise(depth_mm: Tensor, off_mean_mm: Tensor) -> Tensor:
    """A perfect plane stays one. Uneven weights would print the mask on it, by a few micrometres.

    `off_mean_mm` is how far each point lies from the mean of its 3 x 3 window.
    """
    return window_maxima(off_mean_mm.abs(), 2) < depth_mm * _NO_NOISE_SHARE


def is_thrown(depth_mm: Tensor, donor_mm: Tensor) -> Tensor:
    """A settled point never goes far: whether taking this donor would break that.

    A settled point agrees with all but three of its 5 x 5 window, so also of the 16 asked here.
    """
    agree_mm = (depth_mm * _AGREE_SHARE).clamp(min=_AGREE_MM)
    least_mm, most_mm = depth_mm - agree_mm, depth_mm + agree_mm
    dissents = [
        ((other_mm < least_mm) | (other_mm > most_mm)).float()
        for distance_px in (1, 2)
        for other_mm in _eight_around(depth_mm, distance_px)
    ]
    is_settled = functools.reduce(torch.add, dissents) < _MOST_DISSENT + 0.5
    return is_settled & ((donor_mm - depth_mm).abs() > agree_mm * _MOST_AGREEMENTS_MOVED)


def _smaller(first: Tensor, second: Tensor) -> Tensor:
    return torch.where(first.abs() < second.abs(), first, second)


def beside_a_measurement(result_mm: Tensor, depth_mm: Tensor, relative_span: Tensor) -> Tensor:
    """A mean never ends in the middle of a deep gap, but by the closest point measured around."""
    off_mm = depth_mm - result_mm
    for distance_px in (1, 2, 3):
        others = _eight_around(depth_mm, distance_px)
        offs_mm = (torch.where(each > 0, each, depth_mm) - result_mm for each in others)
        off_mm = _smaller(off_mm, functools.reduce(_smaller, offs_mm))
    slack_mm = (result_mm + off_mm) * _SLACK_SHARE
    held_mm = result_mm + off_mm - off_mm.minimum(slack_mm).maximum(slack_mm * -1)
    return torch.where(relative_span > _DEEP_GAP_SHARE, held_mm, result_mm)


def most_confidence(depth_mm: Tensor) -> Tensor:
    """A point that ends apart from most of its neighbours is doubted. Holes have no say.

    That is a stray, or a crest too thin to have a pixel of its own. The small nets cannot learn
    this, as four pixels share their confidence.
    """
    least_mm, most_mm = depth_mm * (1 - _AGREE_SHARE), depth_mm * (1 + _AGREE_SHARE)
    dissents = [
        (((other_mm < least_mm) & (other_mm > 0)) | (other_mm > most_mm)).float()
        for other_mm in _eight_around(depth_mm, 1)
    ]
    dissent = functools.reduce(torch.add, dissents)
    return (_APART_DISSENT + _MOST_CONFIDENCE_APART - dissent).clamp(min=_MOST_CONFIDENCE_APART)
