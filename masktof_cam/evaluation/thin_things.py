"""Whether a method keeps the cables and legs that the camera saw. It needs no ground truth."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Iterator, Sequence

import cv2
import numpy as np

from masktof_cam.frame import Frame
from masktof_cam.simulation import real_lens
from masktof_cam.simulation.solids import Surfaces

_FLANK_PX, _LEAST_HEIGHT_SHARE, _LEAST_LINE_PX = 3, 0.03, 8
_KEPT_SHARE = 0.7

_SHAPE, _SAMPLES, _WALL_MM = (96, 128), 4, 2500.0
_WIDTHS_PX = (0.7, 1.0, 1.5, 2.0, 2.7, 3.5)
_GAPS_MM, _ALBEDOS, _BLURS_PX = (150, 400, 800, 1300), (0.08, 0.5), (0.45, 1.0)


def _in_long_lines(pixels: np.ndarray) -> np.ndarray:
    _, labels, boxes, _ = cv2.connectedComponentsWithStats(pixels.view(np.uint8), connectivity=8)
    lengths_px = boxes[:, [cv2.CC_STAT_WIDTH, cv2.CC_STAT_HEIGHT]].max(1)
    return pixels & (lengths_px >= _LEAST_LINE_PX)[labels]


def _heights_along_rows_mm(depth_mm: np.ndarray) -> np.ndarray:
    padded, width = np.pad(depth_mm, ((0, 0), (_FLANK_PX, _FLANK_PX))), depth_mm.shape[1]
    left, before, after, right = (
        padded[:, start : start + width]
        for start in (0, _FLANK_PX - 1, _FLANK_PX + 1, 2 * _FLANK_PX)
    )
    height_mm = np.minimum(left, right) - depth_mm
    return height_mm * (
        (depth_mm > 0)
        & (depth_mm <= np.minimum(before, after))
        & (height_mm > _LEAST_HEIGHT_SHARE * depth_mm)
        & (np.abs(left - right) < height_mm / 2)
    )


@dataclass(frozen=True)
class Crests:
    """The nearest pixels along each thin thing in a raw image."""

    pixels: np.ndarray
    #: For each, the farthest depth that still stands out 70 % as far as it did.
    farthest_mm: np.ndarray

    @classmethod
    def find(cls, raw_mm: np.ndarray) -> Crests:
        height_mm = np.maximum(_heights_along_rows_mm(raw_mm), _heights_along_rows_mm(raw_mm.T).T)
        pixels = _in_long_lines(np.ascontiguousarray(height_mm > 0))
        return cls(pixels, (raw_mm + (1 - _KEPT_SHARE) * height_mm)[pixels])

    def lost(self, depth_mm: np.ndarray) -> np.ndarray:
        """For each, whether no point within one pixel is left that near."""
        points_mm = np.where(depth_mm > 0, depth_mm, np.inf).astype(np.float32)
        return cv2.erode(points_mm, np.ones((3, 3), np.uint8))[self.pixels] > self.farthest_mm


def _lost_share(lost: Sequence[np.ndarray]) -> float | None:
    verdicts = np.concatenate(lost)
    return float(verdicts.mean()) if verdicts.size else None


def thin_lost_share(depths_mm: np.ndarray, raw_mm: np.ndarray) -> float | None:
    """Of the crests in a still sequence's median, the share that a frame loses. None if none."""
    crests = Crests.find(np.median(raw_mm, axis=0))
    return _lost_share([crests.lost(depth_mm) for depth_mm in depths_mm])


def _wires(gap_mm: float, albedo: float, rng: np.random.Generator) -> Surfaces:
    """One of each width, side by side before a wall, at a random angle."""
    rows, columns = (np.indices((_SHAPE[0] * _SAMPLES, _SHAPE[1] * _SAMPLES)) + 0.5) / _SAMPLES
    angle = rng.uniform(0, np.pi)
    across_px = (columns - _SHAPE[1] / 2) * np.cos(angle) + (rows - _SHAPE[0] / 2) * np.sin(angle)
    places_px = np.linspace(-35, 35, len(_WIDTHS_PX)) + rng.random(len(_WIDTHS_PX))
    is_wire = np.any(
        [np.abs(across_px - at_px) < px / 2 for at_px, px in zip(places_px, _WIDTHS_PX)], axis=0
    )
    depth_mm = _WALL_MM * (1 + 0.0004 * (columns - _SHAPE[1] / 2)) - gap_mm * is_wire
    return Surfaces(
        depth_mm.astype(np.float32), np.where(is_wire, albedo, 0.5).astype(np.float32), _SAMPLES
    )


def wire_frames(seed: int = 0) -> Iterator[Frame]:
    """Dark and pale wires at each distance from a wall, at each blur."""
    rng = np.random.default_rng(seed)
    for gap_mm, albedo, blur_px in itertools.product(_GAPS_MM, _ALBEDOS, _BLURS_PX):
        yield Frame(*real_lens.expose(_wires(gap_mm, albedo, rng), real_lens.Camera(blur_px), rng))


def wires_lost_share(pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> float | None:
    """From a method's depth and the raw depth, for each of `wire_frames`."""
    return _lost_share([Crests.find(raw_mm).lost(depth_mm) for depth_mm, raw_mm in pairs])
