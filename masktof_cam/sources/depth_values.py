"""Stored numbers to millimetres, and to amplitude."""

from __future__ import annotations

import math
import re

import numpy as np

from masktof_cam.errors import MaskTofError, UsageError, warn
from masktof_cam.frame import MAX_DEPTH_MM
from masktof_cam.sources.options import SourceOptions

_SATURATED_COUNT = 65535
_MIN_MEDIAN_MM = 20.0
#: A frame with fewer points may hold nothing but junk, and says little about units.
_TELLING_SHARE = 0.02


def stated_mm_per_unit(options: SourceOptions) -> float | None:
    stated = options.depth_units
    if stated is None:
        return None
    try:
        mm_per_unit = float({"m": 1000, "mm": 1}.get(str(stated), stated))
    except ValueError:
        mm_per_unit = math.nan
    if not 0 < mm_per_unit < math.inf:
        raise UsageError(
            f"--depth-units takes m, mm or the millimetres in one count, not {stated!r}."
        )
    return mm_per_unit


def warn_if_named_radial(name: str, options: SourceOptions) -> None:
    if not options.radial and re.search(r"radial|distance", name, re.I):
        warn(
            f"{name!r} sounds like distance along each ray, but is read as z. If flat walls come "
            "out curved, pass --radial."
        )


class DepthCleaner:
    """For one input, whose units are judged once: by the first frame that has enough points."""

    def __init__(self) -> None:
        self._is_judged = self._has_doubted = self._has_been_too_far = False

    def __call__(self, depth: np.ndarray, mm_per_unit: float, origin: object) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            depth_mm = (depth.astype(np.float64) * mm_per_unit).astype(np.float32, order="C")
            usable = np.isfinite(depth_mm) & (depth_mm > 0)
        if depth.dtype.kind == "u" and depth.dtype.itemsize == 2:
            usable &= depth != _SATURATED_COUNT
        if not self._is_judged and usable.any():
            self._judge(float(np.median(depth_mm[usable])), float(usable.mean()), origin)
        too_far = usable & (depth_mm > MAX_DEPTH_MM)
        if not self._has_been_too_far and too_far.any():
            self._has_been_too_far = True
            warn(
                f"{origin}: {int(too_far.sum())} points beyond {MAX_DEPTH_MM / 1000:g} m count "
                "as invalid, as will any in later frames."
            )
        depth_mm[~usable | too_far] = 0
        return depth_mm

    def _judge(self, median_mm: float, share: float, origin: object) -> None:
        self._is_judged = share >= _TELLING_SHARE
        if _MIN_MEDIAN_MM < median_mm <= MAX_DEPTH_MM:
            return
        if self._is_judged:
            raise MaskTofError(
                f"The median depth in {origin} would be {median_mm:g} mm. "
                "Check its units (--depth-units)."
            )
        if not self._has_doubted:
            self._has_doubted = True
            warn(f"The few points in {origin} lie around {median_mm:g} mm: junk, or other units.")


def clean_amplitude(amplitude: np.ndarray | None) -> np.ndarray | None:
    if amplitude is None:
        return None
    if amplitude.dtype.kind == "u" and amplitude.dtype.itemsize <= 2:
        return np.ascontiguousarray(amplitude, np.uint16)
    with np.errstate(over="ignore"):
        return np.fmax(np.nan_to_num(amplitude.astype(np.float32, order="C"), posinf=0), 0)
