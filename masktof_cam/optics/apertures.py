"""What the nets know of each pixel's aperture: a few moments of its 81 transmissions."""

from __future__ import annotations

from typing import Any, Iterable

import cv2
import numpy as np

from masktof_cam.optics.views import VIEW_COUNT, VIEW_OFFSETS

_ROW, _COLUMN = VIEW_OFFSETS.T
_RING = np.abs(VIEW_OFFSETS).max(axis=1)
#: Rows that, times a pixel's 81 transmissions, give its throughput, its first and second moments,
#: and the light through the central 3 x 3 and 5 x 5 views. An aperture that a shift has split
#: across the pixel's border has none in the centre, and the second moments say along which axis.
MOMENT_BASIS = (
    np.stack(
        [
            np.ones(VIEW_COUNT),
            _ROW,
            _COLUMN,
            _ROW**2 + _COLUMN**2,
            _ROW**2 - _COLUMN**2,
            2 * _ROW * _COLUMN,
            _RING <= 1,
            _RING <= 2,
        ]
    )
    / VIEW_COUNT
).astype(np.float32)
#: Below a third of one view's light, a pixel counts as closed.
MIN_THROUGHPUT = 0.004
_FAR_MORE_LIGHT = 1.5


def aperture_moments(apertures: Iterable[np.ndarray], count: int) -> np.ndarray:
    """The first `count` moments, each H x W, from one transmission image per view."""
    moments = None
    for weights, transmission in zip(MOMENT_BASIS[:count].T, apertures):
        if moments is None:
            moments = np.zeros((count, *transmission.shape), np.float32)
        for moment, weight in zip(moments, weights):
            cv2.scaleAdd(transmission, float(weight), moment, moment)
    assert moments is not None
    return moments


def widest_in_block(throughput: Any) -> tuple[int, int]:
    """The row and column of a 2 x 2 block that get far more light than the rest; or else 0, 0."""
    means = [float(throughput[row::2, column::2].mean()) for row, column in np.ndindex(2, 2)]
    return divmod(means.index(max(means)), 2) if max(means) > _FAR_MORE_LIGHT * means[0] else (0, 0)


def describe_apertures(
    throughput: Any, row: Any, column: Any, spread: Any, *more: Any
) -> list[Any]:
    """Size, centroid, radius and shape, each of about unit range. Takes arrays or tensors."""
    light = throughput + MIN_THROUGHPUT
    radius = (spread / light + 0.25) ** 0.5
    described = [light**0.5 * 5 - 2, row / light, column / light, radius - 1.7]
    described += [moment / light / radius for moment in more[:2]]
    return described + [moment / light * 2 - 1 for moment in more[2:]]
