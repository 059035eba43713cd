"""The colour of each point of a frame."""

from __future__ import annotations

import cv2
import numpy as np

from masktof_cam.formats.colors import false_color, robust_range
from masktof_cam.frame import Frame

COLOR_MODES = ("depth", "amplitude", "correction", "confidence")
_FULL_CORRECTION_MM = 50.0


def frame_colors(frame: Frame, mode: str) -> np.ndarray:
    """RGBA by one of `COLOR_MODES`. What the frame lacks shows as zero."""
    if mode == "depth":
        near_mm, far_mm = robust_range(frame.depth_mm)
        margin_mm = 0.12 * (far_mm - near_mm)  # the palette's ends are nearly black
        return false_color(
            frame.depth_mm, near_mm - margin_mm, far_mm + margin_mm, cv2.COLORMAP_TURBO
        )
    values = {
        "amplitude": frame.amplitude,
        "correction": frame.correction_mm,
        "confidence": frame.confidence,
    }[mode]
    if values is None:
        values = np.zeros_like(frame.depth_mm)
    if mode == "amplitude":
        lightness = np.sqrt(values, dtype=np.float32)
        return false_color(lightness, 0, robust_range(lightness)[1], None)
    if mode == "correction":
        return false_color(np.abs(values), 0, _FULL_CORRECTION_MM, cv2.COLORMAP_PLASMA)
    return false_color(values, 0, 1, cv2.COLORMAP_VIRIDIS)
