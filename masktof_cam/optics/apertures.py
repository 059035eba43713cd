"""What the nets know of each pixel's aperture: four moments of its 81 transmissions."""

from __future__ import annotations

from typing import Any, Iterable

import cv2
import numpy as np

from masktof_cam.optics.views import VIEW_COUNT, VIEW_OFFSETS

#: Rows that, times a pixel's 81 transmissions, give its throughput and its first and second
#: moments.
MOMENT_BASIS = (
    np.stack([np.ones(VIEW_COUNT), *VIEW_OFFSETS.T, np.square(VIEW_OFFSETS).sum(axis=1)])
    / VIEW_COUNT
).astype(np.float32)
#: Below a third of one view's light, a pixel counts as closed.
MIN_THROUGHPUT = 0.004


def aperture_moments(apertures: Iterable[np.ndarray]) -> np.ndarray:
    """4 x H x W moments from one transmission image per view."""
    moments = None
    for weights, transmission in zip(MOMENT_BASIS.T, apertures):
        if moments is None:
            moments = np.zeros((len(weights), *transmission.shape), np.float32)
        for moment, weight in zip(moments, weights):
            cv2.scaleAdd(transmission, float(weight), moment, moment)
    assert moments is not None
    return moments


def describe_apertures(throughput: Any, row: Any, column: Any, spread: Any) -> list[Any]:
    """Size, centroid and radius, each of about unit range. Takes NumPy arrays or tensors."""
    light = throughput + MIN_THROUGHPUT
    return [light**0.5 * 5 - 2, row / light, column / light, (spread / light + 0.25) ** 0.5 - 1.7]
