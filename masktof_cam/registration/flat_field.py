"""A flat field as measured and as a mask predicts it, both as contrast about the local mean.

Dividing by the local mean removes vignetting, dust and all but the finest wall texture.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Iterable

import cv2
import numpy as np

from masktof_cam.errors import MaskTofError
from masktof_cam.frame import Frame
from masktof_cam.optics.mask import Mask
from masktof_cam.optics.pose import Pose, blur_tile, sample_tile
from masktof_cam.optics.views import VIEWS_PER_SIDE

_MAX_WINDOW_PX = 16
_MIN_SIDE_PX = 48
_MAX_SATURATED_SHARE = 0.01
_DARK_SHARE, _TYPICAL_QUANTILE = 0.04, 0.6


class RegistrationError(MaskTofError):
    """The image does not show where the mask is."""


def mean_amplitude(frames: Iterable[Frame]) -> np.ndarray:
    total, count = np.zeros((), np.float64), 0
    for frame in frames:
        if frame.amplitude is None:
            raise MaskTofError(
                "Calibration needs amplitude, and this source has none. Pass --amplitude."
            )
        total, count = total + frame.amplitude, count + 1
    if not count:
        raise MaskTofError("The source gave no frames.")
    return (total / count).astype(np.float32)


def check_exposure(image: np.ndarray) -> None:
    if min(image.shape) < _MIN_SIDE_PX:
        raise RegistrationError(
            f"The image is too small to calibrate: each side needs {_MIN_SIDE_PX} pixels."
        )
    if not image.any():
        raise RegistrationError(
            "No mask in view: the image is black. Check the lens cap and the exposure."
        )
    # Clipping piles pixels up on one value, whatever the scale. So does a noise-free image,
    # but there the levels just below are empty or just as full.
    top = float(image.max())
    at_top = float((image >= top).mean())
    if (top >= 65535 and at_top > _MAX_SATURATED_SHARE / 4) or (
        at_top > _MAX_SATURATED_SHARE and len(np.unique(image[::3, ::3])) > 100
    ):
        raise RegistrationError(
            f"The image is saturated: {at_top:.0%} of it is at its maximum. "
            "Shorten the exposure, or move away from the wall."
        )


def window_px(mask: Mask) -> int:
    """A whole number of tiles where that is small, so that the pattern's own mean is flat."""
    return (
        mask.tile_px * -(-8 // mask.tile_px) if mask.tile_px <= _MAX_WINDOW_PX else _MAX_WINDOW_PX
    )


def _local_mean(image: np.ndarray, side: int, border: int = cv2.BORDER_REFLECT) -> np.ndarray:
    """A triangular window: two boxes, one leaning each way so that even sides stay centred."""
    once = cv2.blur(image, (side, side), anchor=(side // 2, side // 2), borderType=border)
    return cv2.blur(
        once, (side, side), anchor=((side - 1) // 2, (side - 1) // 2), borderType=border
    )


@dataclass(frozen=True)
class FlatField:
    contrast: np.ndarray  # 0 where there is no light
    is_lit: np.ndarray

    @classmethod
    def measure(cls, image: np.ndarray, mask: Mask) -> FlatField:
        side = window_px(mask)
        throughput = mask.cells.sum(axis=(0, 1))
        brightest = 1.5 * float(throughput.max() / throughput.mean())
        image = np.minimum(image, brightest * _local_mean(image, side))  # hot pixels
        mean = _local_mean(image, side)
        # `np.percentile` would import more of NumPy, which holds up a stream's first frame.
        samples = np.sort(mean[::4, ::4], axis=None)
        is_lit = mean > _DARK_SHARE * samples[int(_TYPICAL_QUANTILE * len(samples))]
        contrast = np.where(is_lit, image / np.maximum(mean, 1e-30) - 1, 0)
        return cls(np.minimum(contrast, brightest).astype(np.float32), is_lit)


class Prediction:
    """The contrast of a pixel centred anywhere on the tile. Exact for an unrotated, sharp relay."""

    def __init__(self, mask: Mask) -> None:
        glass, cells = mask.glass.astype(np.float32), window_px(mask) * VIEWS_PER_SIDE
        rim = cells + VIEWS_PER_SIDE
        pixel_sums = cv2.blur(np.pad(glass, rim, mode="wrap"), (VIEWS_PER_SIDE, VIEWS_PER_SIDE))
        self._sharp = (pixel_sums / np.maximum(_local_mean(pixel_sums, cells), 1e-6) - 1)[
            rim:-rim, rim:-rim
        ]
        self._blurred: dict[float, np.ndarray] = {}

    def tile(self, blur_px: float) -> np.ndarray:
        if blur_px not in self._blurred:
            self._blurred[blur_px] = blur_tile(self._sharp, blur_px * VIEWS_PER_SIDE)
        return self._blurred[blur_px]

    def at(self, pose: Pose, x: np.ndarray, y: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        return sample_tile(self.tile(pose.blur_px), *pose.to_mask(x, y, shape))

    def image(self, pose: Pose, shape: tuple[int, int]) -> np.ndarray:
        return self.at(pose, *pixel_centres(shape), shape)


def pixel_centres(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """x as a row and y as a column, which broadcast to the image."""
    return np.arange(shape[1], dtype=np.float32)[None, :] + 0.5, np.arange(
        shape[0], dtype=np.float32
    )[:, None] + 0.5
