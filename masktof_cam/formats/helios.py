"""The Helios pixel formats: 16-bit X, Y, Z and intensity, interleaved in raster order."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

MM_PER_COUNT = 0.25
#: What the unsigned format adds to X and Y.
UNSIGNED_OFFSET_MM = 8192.0
UNSIGNED_INVALID = 65535


class XyzImage(NamedTuple):
    xy_mm: np.ndarray  # 2 x H x W
    depth_mm: np.ndarray  # 0 where invalid
    amplitude: np.ndarray | None


@dataclass(frozen=True)
class PixelCoding:
    is_signed: bool
    scale_mm: tuple[float, ...] = (MM_PER_COUNT,) * 3
    offset_mm: tuple[float, ...] = (0.0, 0.0, 0.0)

    def decode(self, counts: np.ndarray) -> XyzImage:
        """From H x W x 3 or 4 uint16. The result shares no memory with it."""
        planes = cv2.split(counts)
        xyz_mm = np.empty((3, *counts.shape[:2]), np.float32)
        for plane, out, scale, offset in zip(planes, xyz_mm, self.scale_mm, self.offset_mm):
            np.multiply(
                plane.view(np.int16) if self.is_signed else plane, np.float32(scale), out=out
            )
            if offset:
                out += np.float32(offset)
        z_counts = planes[2].view(np.int16) if self.is_signed else planes[2]
        invalid = (z_counts <= 0) | (xyz_mm[2] <= 0)
        if not self.is_signed:
            invalid |= z_counts == UNSIGNED_INVALID
        np.copyto(xyz_mm, 0, where=invalid)
        return XyzImage(xyz_mm[:2], xyz_mm[2], planes[3] if len(planes) > 3 else None)
