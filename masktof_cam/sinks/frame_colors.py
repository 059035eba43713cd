"""The colour of each point of a frame."""

from __future__ import annotations

from typing import NamedTuple

import cv2
import numpy as np

from masktof_cam.errors import UsageError
from masktof_cam.formats.colors import false_color, palette, robust_range
from masktof_cam.frame import Frame
from masktof_cam.sinks.records import Field

COLOR_MODES = ("depth", "amplitude", "correction", "confidence")
_FULL_CORRECTION_MM = 50.0


class ColorScale(NamedTuple):
    values: np.ndarray
    low: float
    high: float
    colormap: int | None
    legend: tuple[str, ...]  # what the start, the middle and the end stand for, with units


def color_scale(frame: Frame, mode: str) -> ColorScale:
    """For one of `COLOR_MODES`. What the frame lacks shows as zero."""
    if mode == "depth":
        near_mm, far_mm = robust_range(frame.depth_mm)
        margin_mm = 0.12 * (far_mm - near_mm)  # the palette's ends are nearly black
        low, high = max(near_mm - margin_mm, 0), far_mm + margin_mm
        legend = tuple(f"{mm / 1000:.2f} m" for mm in (low, (low + high) / 2, high))
        return ColorScale(frame.depth_mm, low, high, cv2.COLORMAP_TURBO, legend)
    values = getattr(frame, "correction_mm" if mode == "correction" else mode)
    if values is None:
        values = np.zeros_like(frame.depth_mm)
    if mode == "amplitude":
        lightness = np.sqrt(values, dtype=np.float32)
        high = robust_range(lightness)[1]
        legend = tuple(f"{root * root:.5g} counts" for root in (0, high / 2, high))
        return ColorScale(lightness, 0, high, None, legend)
    if mode == "correction":
        legend = "0 mm", f"{_FULL_CORRECTION_MM / 2:g} mm", f"{_FULL_CORRECTION_MM:g} mm or more"
        return ColorScale(np.abs(values), 0, _FULL_CORRECTION_MM, cv2.COLORMAP_PLASMA, legend)
    return ColorScale(values, 0, 1, cv2.COLORMAP_VIRIDIS, ("0 %", "50 %", "100 %"))


def frame_colors(frame: Frame, mode: str) -> np.ndarray:
    """RGBA by one of `COLOR_MODES`, or the source's own."""
    if mode != "source":
        return false_color(*color_scale(frame, mode)[:4])
    if frame.color is None:
        raise UsageError("--color source needs a cloud with colours of its own, and this has none.")
    return cv2.cvtColor(frame.color, cv2.COLOR_RGB2RGBA)


def color_field(frame: Frame, mode: str) -> Field:
    """The same colours, for a cloud's records."""
    if mode == "source":
        return Field(frame_colors(frame, mode).view(np.int32)[..., 0])
    values, low, high, colormap, _ = color_scale(frame, mode)
    per_unit = 255 / max(high - low, 1e-9)
    return Field(np.asarray(values, np.float32), per_unit, -low * per_unit, None, palette(colormap))
