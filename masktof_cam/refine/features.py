"""Turns a frame into a net's inputs, none of which holds an absolute depth.

Half precision steps by 4 mm at 6 m, so the subtractions happen here, in single precision.
The nets work on 2 x 2 blocks: a full-size image is four half-size planes.
`training/features.py` is the differentiable twin of this file.
"""

from __future__ import annotations

import cv2
import numpy as np

from masktof_cam.formats.model_files import Neighbourhood

#: The nets halve the image three times.
SIZE_MULTIPLE_PX = 8
#: Stands in for a hole when looking for the nearest surface.
BEYOND_MM = 1e9
#: Side, in blocks, of the window whose mean amplitude a pixel's is compared with.
CONTRAST_WINDOW = 5
DIRECTIONS = ((-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1))


def pad(image: np.ndarray, multiple_px: int = SIZE_MULTIPLE_PX) -> np.ndarray:
    """Extend the last two axes with zeros, which are holes, to a size that a net takes."""
    extra = [(0, -side % multiple_px) for side in image.shape[-2:]]
    return np.pad(image, [(0, 0)] * (image.ndim - 2) + extra) if any(map(any, extra)) else image


def split_blocks(image: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """Write an H x W image into 4 x H/2 x W/2 planes."""
    for number, plane in enumerate(planes):
        np.copyto(plane, image[number // 2 :: 2, number % 2 :: 2])
    return planes


def merge_blocks(planes: np.ndarray | list[np.ndarray], image: np.ndarray) -> None:
    """The inverse of `split_blocks`, into a contiguous image."""
    pairs = image.reshape(len(image) // 2, 2, -1, 2)
    for row in (0, 1):
        cv2.merge(list(planes[2 * row : 2 * row + 2]), pairs[:, row])


def _window_sum(plane: np.ndarray, side: int) -> np.ndarray:
    ones = np.ones(side, np.float32)
    return cv2.sepFilter2D(plane, -1, ones, ones, borderType=cv2.BORDER_CONSTANT)


class Features:
    """Input buffers for images of one size, refilled for each frame."""

    def __init__(self, shape: tuple[int, int], around: Neighbourhood) -> None:
        def planes(count: int) -> np.ndarray:
            return np.zeros((count, shape[0] // 2, shape[1] // 2), np.float32)

        self._around = around
        #: A block's four pixels and then its candidates, all measured from the block's mean.
        self.depths_mm = planes(4 + around.candidate_count)
        #: Amplitude over its local mean; 0 in holes.
        self.contrast = planes(4)
        self.valid = planes(4)
        self.block_mean_mm = planes(1)[0]
        self._scratch = planes(4)

    def fill(
        self, depth_mm: np.ndarray, amplitude: np.ndarray | None, gain: np.ndarray | None
    ) -> None:
        """`gain` undoes the mask's throughput, as four planes."""
        depth = split_blocks(depth_mm, self.depths_mm[:4])
        flat = (-1, depth.shape[-1])
        cv2.threshold(
            depth.reshape(flat), 0, BEYOND_MM, cv2.THRESH_BINARY_INV, self._scratch.reshape(flat)
        )
        cv2.threshold(depth.reshape(flat), 0, 1, cv2.THRESH_BINARY, self.valid.reshape(flat))
        self._scratch += depth
        count, total = self.valid.sum(axis=0), depth.sum(axis=0)
        counts = {side: _window_sum(count, side) for side in self._window_sides()}
        for window_count in counts.values():
            np.maximum(window_count, 1, out=window_count)
        np.divide(total, np.maximum(count, 1), out=self.block_mean_mm)
        self._fill_candidates(self._scratch.min(axis=0), depth.max(axis=0), total, count, counts)
        depth -= self.block_mean_mm
        depth *= self.valid
        if amplitude is None:
            np.copyto(self.contrast, self.valid)
            return
        contrast = split_blocks(amplitude, self.contrast)
        contrast *= self.valid
        if gain is not None:
            contrast *= gain
        brightness = _window_sum(contrast.sum(axis=0), CONTRAST_WINDOW)
        contrast *= counts[CONTRAST_WINDOW] / np.maximum(brightness, 1e-30, out=brightness)

    def span_mm(self) -> np.ndarray:
        """From the nearest to the farthest depth in each block's widest window."""
        radii = len(self._around.extreme_radii)
        return self.depths_mm[3 + 2 * radii] - self.depths_mm[3 + radii]

    def _window_sides(self) -> set[int]:
        return {CONTRAST_WINDOW, *(2 * radius + 1 for radius in self._around.mean_radii)}

    def _fill_candidates(
        self,
        nearest: np.ndarray,
        farthest: np.ndarray,
        total: np.ndarray,
        count: np.ndarray,
        window_counts: dict[int, np.ndarray],
    ) -> None:
        mean, occupied = self.block_mean_mm, np.minimum(count, 1)
        candidates = self.depths_mm[4:]
        slots = iter(candidates)
        for spread, extreme in ((cv2.erode, nearest), (cv2.dilate, farthest)):
            reached = 0
            for radius in self._around.extreme_radii:
                side = 2 * (radius - reached) + 1
                extreme, reached = (
                    spread(extreme, np.ones((side, side), np.uint8), next(slots)),
                    radius,
                )
        for radius in self._around.mean_radii:
            side = 2 * radius + 1
            np.divide(_window_sum(total, side), window_counts[side], out=next(slots))
        rows, columns = mean.shape
        for distance in self._around.tap_distances:
            means = np.pad(mean, distance)
            for row_step, column_step in DIRECTIONS:
                top, left = distance * (1 + row_step), distance * (1 + column_step)
                tap, slot = means[top : top + rows, left : left + columns], next(slots)
                np.copyto(slot, np.where(tap > 0, tap, mean))
        candidates -= mean
        candidates *= occupied
