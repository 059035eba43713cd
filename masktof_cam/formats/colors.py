"""False colour for point clouds, pictures and the viewer."""

from __future__ import annotations

import functools

import cv2
import numpy as np


@functools.lru_cache(maxsize=None)
def palette(colormap: int | None) -> np.ndarray:
    """256 opaque RGBA colours, each packed in 32 bits."""
    levels = np.arange(256, dtype=np.uint8)[None]
    bgr = (
        cv2.cvtColor(levels, cv2.COLOR_GRAY2BGR)
        if colormap is None
        else cv2.applyColorMap(levels, colormap)
    )
    return cv2.cvtColor(bgr, cv2.COLOR_BGR2RGBA).view(np.int32).ravel()


def false_color(values: np.ndarray, low: float, high: float, colormap: int | None) -> np.ndarray:
    """H x W x 4 RGBA; grey if there is no OpenCV colormap."""
    per_unit = 255 / max(high - low, 1e-9)
    levels = cv2.addWeighted(values, per_unit, values, 0, -low * per_unit, dtype=cv2.CV_8U)
    return cv2.LUT(levels, palette(colormap)).view(np.uint8).reshape(*values.shape, 4)


def robust_range(image: np.ndarray) -> tuple[float, float]:
    """The 1st and 99th percentile of a sample of the values above 0."""
    sample = image[::8, ::8]
    sample = np.sort(sample[sample > 0])
    return (
        (float(sample[len(sample) // 100]), float(sample[-1 - len(sample) // 100]))
        if len(sample)
        else (0, 1)
    )
