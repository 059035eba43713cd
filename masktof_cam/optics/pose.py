"""How the relay lens lays the mask on the sensor."""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass
from typing import Any, Iterator

import cv2
import numpy as np

from masktof_cam.optics.views import VIEWS_PER_SIDE


@dataclass(frozen=True)
class Pose:
    """Mask point m, in pixels, lands on the sensor at `c + scale * R * F * (m - c) + offset_px`.

    c is the sensor's centre, R turns x towards y, and F negates x when `mirrored`.
    Pixel (0, 0) covers [0, 1) x [0, 1). With radial `distortion` d, sensor point p shows what
    would otherwise land at `c + (p - c) * (1 + d * |p - c|^2 / |c|^2)`.
    """

    offset_px: tuple[float, float] = (0.0, 0.0)
    rotation_deg: float = 0.0
    scale: float = 1.0
    mirrored: bool = False
    distortion: float = 0.0
    blur_px: float = 0.0  # the standard deviation of the relay's Gaussian blur

    def to_mask(
        self, x: np.ndarray, y: np.ndarray, shape: tuple[int, int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mask points that sensor points see."""
        centre_x, centre_y = shape[1] / 2, shape[0] / 2
        x, y = x - centre_x, y - centre_y
        if self.distortion:
            stretch = 1 + (x * x + y * y) * (self.distortion / (centre_x**2 + centre_y**2))
            x, y = x * stretch, y * stretch
        x, y = x - self.offset_px[0], y - self.offset_px[1]
        angle = math.radians(self.rotation_deg)
        cos, sin = math.cos(angle) / self.scale, math.sin(angle) / self.scale
        flip = -1 if self.mirrored else 1
        return (x * (flip * cos) + centre_x) + y * (flip * sin), (y * cos + centre_y) - x * sin

    def sensor_step(self, mask_x: float, mask_y: float) -> tuple[float, float]:
        """What a step on the mask comes to on the sensor."""
        step = complex(-mask_x if self.mirrored else mask_x, mask_y)
        step *= cmath.rect(self.scale, math.radians(self.rotation_deg))
        return step.real, step.imag

    def apertures(
        self, glass: np.ndarray, shape: tuple[int, int], only_rows: range | None = None
    ) -> Iterator[np.ndarray]:
        """For each of the 81 views, its H x W transmission through a repeating tile of cells."""
        cells = blur_tile(glass, self.blur_px / self.scale * VIEWS_PER_SIDE)
        rows, columns = (np.arange(side, dtype=np.float32) for side in shape)
        rows = rows if only_rows is None else rows[only_rows]
        for view_row, view_column in np.ndindex(VIEWS_PER_SIDE, VIEWS_PER_SIDE):
            x = columns[None, :] + (view_column + 0.5) / VIEWS_PER_SIDE
            y = rows[:, None] + (view_row + 0.5) / VIEWS_PER_SIDE
            yield sample_tile(cells, *self.to_mask(x, y, shape))


def diffraction_blur_px(f_number: Any, pixel_pitch_um: float = 10.0) -> Any:
    """The Gaussian closest to the Airy spot of a relay with this working f-number, at 850 nm."""
    return 0.42 * 0.85 * f_number / pixel_pitch_um


def blur_tile(glass: np.ndarray, sigma_cells: float) -> np.ndarray:
    """A Gaussian blur that wraps around the tile."""
    if sigma_cells <= 0:
        return glass.astype(np.float32)
    side = len(glass)
    distance = np.minimum(np.arange(side), side - np.arange(side))
    kernel = np.exp(-0.5 * np.square(distance / max(sigma_cells, 0.05)))
    response = np.fft.fft(kernel / kernel.sum()).real
    blurred = np.fft.ifft2(np.fft.fft2(glass) * np.outer(response, response)).real
    return np.clip(blurred, glass.min(), glass.max()).astype(np.float32)


def sample_tile(cells: np.ndarray, x_px: np.ndarray, y_px: np.ndarray) -> np.ndarray:
    """Bilinear samples of a repeating tile, at 2-D arrays of mask points."""
    side = len(cells)
    maps = []
    for position_px in (x_px, y_px):
        tiles = (position_px * (VIEWS_PER_SIDE / side) - 0.5 / side).astype(np.float32, copy=False)
        maps.append((tiles - np.floor(tiles)) * np.float32(side))
    wrapped = cv2.copyMakeBorder(cells, 0, 2, 0, 2, cv2.BORDER_WRAP)
    return cv2.remap(wrapped, maps[0], maps[1], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
