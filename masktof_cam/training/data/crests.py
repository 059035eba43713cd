"""Finds the pixels of a training image that stand for a thin thing, and so must not vanish."""

from __future__ import annotations

import cv2
import numpy as np

#: A thing is thin if no square of this side fits inside it.
_THIN_PX = 5
#: Shares of the background's depth by which it must stand out, in truth and as measured.
_LEAST_TRUE_HEIGHT, _LEAST_SEEN_HEIGHT = 0.025, 0.02
#: A measurement that is nearer than this share of the thing's depth is a stray.
_STRAY_SHARE = 0.6
#: A crest rises by this share of its height over a neighbour, and by this share of the highest's.
_LEAST_RISE, _LEAST_OF_HIGHEST = 0.1, 0.75
_NOTHING_MM = np.float32(1e9)


def crest_pixels(measured_mm: np.ndarray, nearest_mm: np.ndarray) -> np.ndarray:
    """On each thin thing that the camera saw, the line of pixels that read nearest.

    `nearest_mm` is the nearest true depth within each pixel.
    """
    square = np.ones((_THIN_PX, _THIN_PX), np.uint8)
    behind_mm = cv2.morphologyEx(nearest_mm, cv2.MORPH_CLOSE, square)
    height_mm = behind_mm - measured_mm
    is_on_a_thin_thing = (
        (behind_mm - nearest_mm > _LEAST_TRUE_HEIGHT * behind_mm)
        & (height_mm > _LEAST_SEEN_HEIGHT * behind_mm)
        & (measured_mm > _STRAY_SHARE * nearest_mm)
    )
    seen_mm = np.where(measured_mm > 0, measured_mm, _NOTHING_MM)
    is_peak = np.zeros_like(is_on_a_thin_thing)
    for line in (np.ones((1, 3), np.uint8), np.ones((3, 1), np.uint8)):
        is_peak |= (seen_mm == cv2.erode(seen_mm, line)) & (
            cv2.dilate(seen_mm, line) - seen_mm > _LEAST_RISE * height_mm
        )
    is_peak &= is_on_a_thin_thing
    # Noise makes lower peaks along the thing's flanks.
    highest_mm = cv2.erode(np.where(is_peak, seen_mm, _NOTHING_MM), np.ones((3, 3), np.uint8))
    return is_peak & (height_mm > _LEAST_OF_HIGHEST * (behind_mm - highest_mm))
