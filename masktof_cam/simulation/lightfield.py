"""A scene as the 9 x 9 views of one lens see it."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from masktof_cam.optics.views import CENTRE_VIEW, VIEW_COUNT, VIEW_OFFSETS

_HOLE = np.float32(np.inf)


@dataclass(frozen=True)
class LightField:
    """A table of surface points, and which of them each view of each pixel sees.

    Views share their points, so relighting or moving a scene touches only the table.
    """

    depth_mm: np.ndarray  # (points,)
    light: np.ndarray  # (points,), 1 = a white surface
    seen: np.ndarray  # (81, H, W) indices into the table

    @property
    def shape(self) -> tuple[int, int]:
        return self.seen.shape[1], self.seen.shape[2]

    @property
    def truth_mm(self) -> np.ndarray:
        """The depth that the centre view sees."""
        return self.depth_mm[self.seen[CENTRE_VIEW]]


class ViewWarper:
    """Warps a centre image into other views: nearest pixel, nearest surface wins."""

    def __init__(self, depth: np.ndarray, disparity_px: np.ndarray) -> None:
        self._shape = depth.shape
        self._far_first = np.argsort(-depth, axis=None, kind="stable").astype(np.int32)
        rows, columns = np.divmod(self._far_first, depth.shape[1])
        disparity = disparity_px.ravel()[self._far_first].astype(np.float32)
        height, width = depth.shape
        # What leaves the image lands on a one-pixel rim, which is cut off afterwards.
        self._row_starts = {
            step: (np.clip(np.rint(rows - step * disparity), -1, height) + 1).astype(np.intp)
            * (width + 2)
            for step in range(-4, 5)
        }
        self._columns = {
            step: (np.clip(np.rint(columns - step * disparity), -1, width) + 1).astype(np.intp)
            for step in range(-4, 5)
        }
        self._ranks = np.arange(depth.size, dtype=np.float32)

    def seen_by(self, view: int) -> np.ndarray:
        """For each pixel of a view, the flat index of the centre pixel that it shows."""
        height, width = self._shape
        row_step, column_step = VIEW_OFFSETS[view]
        canvas = np.full((height + 2) * (width + 2), _HOLE, np.float32)
        canvas[self._row_starts[row_step] + self._columns[column_step]] = self._ranks
        ranks = fill_with_lowest(canvas.reshape(height + 2, width + 2)[1:-1, 1:-1])
        return self._far_first[ranks.astype(np.intp)]


def fill_with_lowest(image: np.ndarray) -> np.ndarray:
    """Grow the lowest neighbouring value into every pixel that is +inf."""
    filled = np.array(image, np.float32)
    holes = filled == _HOLE
    if holes.all():
        return np.zeros_like(filled)
    while holes.any():
        lowest = cv2.erode(filled, np.ones((3, 3), np.uint8), borderType=cv2.BORDER_REPLICATE)
        np.copyto(filled, lowest, where=holes)
        holes = filled == _HOLE
    return filled


def warp_light_field(
    depth_mm: np.ndarray, light: np.ndarray, disparity_px: np.ndarray
) -> LightField:
    """Make all 81 views from the centre one. Holes take the background."""
    warper = ViewWarper(depth_mm, disparity_px)
    seen = np.empty((VIEW_COUNT, *depth_mm.shape), np.int32)
    for view in range(VIEW_COUNT):
        seen[view] = warper.seen_by(view)
    return LightField(depth_mm.astype(np.float32).ravel(), light.astype(np.float32).ravel(), seen)


def light_from_brightness(brightness: np.ndarray) -> np.ndarray:
    """The Mask-ToF authors' stand-in for infrared reflectance, from grey or RGB in [0, 1]."""
    folded = np.maximum(brightness, 1 - brightness)
    if folded.ndim == 3:
        folded = folded @ np.array([0.114, 0.587, 0.229], np.float32)
    return np.square(np.square(folded))
