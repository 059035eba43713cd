"""The cameras that a model is trained for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Tuple

Range = Tuple[float, float]


@dataclass(frozen=True)
class CameraRanges:
    """The least and the most of each. Every training image gets a new camera from within them."""

    blur_px: Range = (0.2, 1.8)  # the sigma of the lens's blur
    noise_percent: Range = (0.012, 1.2)  # of the depth, on a mid-grey surface
    depth_mm: Range = (700.0, 7000.0)  # of the background; things stand before it
    frequency_mhz: Range = (10.0, 120.0)
