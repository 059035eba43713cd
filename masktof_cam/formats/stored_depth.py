"""Moves depths and points in the type that they are stored in. The others stay bit for bit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

SATURATED_COUNT = 0xFFFF


def is_uint16(values: np.ndarray) -> bool:
    """In either byte order."""
    return values.dtype.kind == "u" and values.itemsize == 2


def _in_type(values: np.ndarray, dtype: np.dtype, least: int | None = None) -> np.ndarray:
    if dtype.kind == "f":
        return values
    limits = np.iinfo(dtype)
    return np.clip(np.rint(values), limits.min if least is None else least, limits.max - 1)


def _hole_like(depth: np.ndarray) -> float:
    """As the image's own holes are, or else 0."""
    if depth.dtype.kind == "f":
        return np.nan if np.isnan(depth).any() else 0
    return SATURATED_COUNT if depth.all() and (depth == SATURATED_COUNT).any() else 0


class DepthCoding(NamedTuple):
    """How a 16-bit image holds its depths. The default suits any other image."""

    is_swapped: bool = False
    bits: int = 16  # the low ones; those above them are flags

    @property
    def words(self) -> str | None:
        parts = ("bytes swapped", self.is_swapped), (f"low {self.bits} bits", self.bits < 16)
        return ", ".join(words for words, applies in parts if applies) or None

    def counts(self, stored: np.ndarray) -> np.ndarray:
        if not is_uint16(stored):
            return stored
        counts = stored.byteswap() if self.is_swapped else stored
        return counts if self.bits == 16 else counts % 2**self.bits * (counts != SATURATED_COUNT)

    def stretched(
        self, stored: np.ndarray, factors: np.ndarray, hole: float | None = None
    ) -> np.ndarray:
        """Each depth times its factor. Only a factor of 0 makes a hole, and flags are kept."""
        counts = self.counts(stored)
        result, moved = counts.copy(), factors != 1
        result[moved] = _in_type(counts[moved] * factors[moved].astype(float), counts.dtype, 1)
        if (is_removed := factors == 0).any():
            result[is_removed] = _hole_like(counts) if hole is None else hole
        if not is_uint16(stored):
            return result
        if self.bits < 16:
            plain = stored.byteswap() if self.is_swapped else stored
            flags = plain >> self.bits << self.bits
            result[:] = np.where(moved, flags + np.minimum(result, 2**self.bits - 1), plain)
        return result.byteswap() if self.is_swapped else result


class PointEdits(NamedTuple):
    """By the flat indices of a cloud's points."""

    moved: np.ndarray
    shifts: np.ndarray  # 3 x N, in the cloud's own axes and units
    removed: np.ndarray

    def apply(self, points: np.ndarray, may_be_zeros: bool = False) -> None:
        """In place. A removed point is NaN, unless the cloud `may_be_zeros` and marks holes so."""
        moved, removed = (
            np.unravel_index(each, points.shape) for each in (self.moved, self.removed)
        )
        has_zeros = may_be_zeros and not np.any([points[axis] for axis in "xyz"], 0).all()
        for axis, shift in zip("xyz", self.shifts):
            dtype = points.dtype[axis]
            points[axis][moved] = _in_type(points[axis][moved] + shift, dtype)
            points[axis][removed] = np.nan if dtype.kind == "f" and not has_zeros else 0
