"""Stored numbers to millimetres, and to amplitude."""

from __future__ import annotations

import math
import re

import numpy as np

from masktof_cam.errors import MaskTofError, UsageError, warn
from masktof_cam.formats.stored_depth import SATURATED_COUNT, DepthCoding, is_uint16
from masktof_cam.frame import MAX_DEPTH_MM
from masktof_cam.sources.data_checks import find_coding
from masktof_cam.sources.options import SourceOptions
from masktof_cam.sources.reading import Units

_MIN_MEDIAN_MM = 20.0
#: Few cameras measure a whole scene outside this range.
_USUAL_MEDIAN_MM = 60.0, 20_000.0
#: A frame with fewer points may hold nothing but junk, and says little about units.
_TELLING_SHARE = 0.02


def stated_units(options: SourceOptions) -> Units | None:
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
    return Units(mm_per_unit, "--depth-units")


def warn_if_named_radial(name: str, options: SourceOptions) -> None:
    if not options.radial and re.search(
        r"(?<![a-z])(radial|distances?)(?![a-z])", name.rpartition("/")[2].lower()
    ):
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
        if is_uint16(depth):
            usable &= depth != SATURATED_COUNT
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
            if self._is_judged and not _USUAL_MEDIAN_MM[0] < median_mm < _USUAL_MEDIAN_MM[1]:
                warn(
                    f"The median depth in {origin} is {median_mm / 1000:.3g} m, which is outside "
                    "the range of most cameras. Check its units (--depth-units)."
                )
            return
        if self._is_judged:
            raise MaskTofError(
                f"The median depth in {origin} would be {median_mm:g} mm. "
                "Check its units (--depth-units)."
            )
        if not self._has_doubted:
            self._has_doubted = True
            warn(f"The few points in {origin} lie around {median_mm:g} mm: junk, or other units.")


class DepthDecoder:
    """For one input of depth images. Their coding is that of the first with enough points."""

    def __init__(self, bits: int | None, may_be_swapped: bool) -> None:
        self._bits, self._may_be_swapped = bits, may_be_swapped
        self._clean, self._is_settled, self.coding = DepthCleaner(), False, DepthCoding()

    def __call__(self, stored: np.ndarray, units: Units, origin: object) -> np.ndarray:
        if not self._is_settled:
            self.coding = find_coding(
                stored, units.mm_per_unit, self._bits, origin, self._may_be_swapped
            )
            self._is_settled = int(np.count_nonzero(stored)) >= _TELLING_SHARE * stored.size
        return self._clean(self.coding.counts(stored), units.mm_per_unit, origin)


def clean_amplitude(amplitude: np.ndarray | None) -> np.ndarray | None:
    if amplitude is None:
        return None
    if amplitude.dtype.kind == "u" and amplitude.dtype.itemsize <= 2:
        return np.ascontiguousarray(amplitude, np.uint16)
    with np.errstate(over="ignore"):
        return np.fmax(np.nan_to_num(amplitude.astype(np.float32, order="C"), posinf=0), 0)
