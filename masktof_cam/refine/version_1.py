"""Runs choosing nets of model format 1, whose inputs are prepared here and not in their graph.

Stored models must keep giving the same results, so nothing in this file may change them.
These nets read only differences of depth, on 2 x 2 blocks, and so may run in half precision.
"""

from __future__ import annotations

import time
from concurrent.futures import ThreadPoolExecutor

import cv2
import numpy as np

from masktof_cam.formats.model_files import Model, Neighbourhood
from masktof_cam.optics.apertures import MIN_THROUGHPUT, aperture_moments, describe_apertures
from masktof_cam.optics.registration import Registration
from masktof_cam.refine.images import cleaned, cleaned_amplitude, pad
from masktof_cam.refine.runtime import Session, core_count

#: Rows of context beyond a band's own.
_HALO_PX = 16
_MIN_BAND_PX = 64
_NEAREST_MM = 0.25
#: Where the depths around a block span more than this, points that move far are snapped.
WIDE_SPAN_MM = 1200.0
_FAR_MOVE_MM = 40.0
_REACH_PX = 3
#: The nets halve the image three times.
SIZE_MULTIPLE_PX = 8
#: Stands in for a hole when looking for the nearest surface.
BEYOND_MM = 1e9
#: Side, in blocks, of the window whose mean amplitude a pixel's is compared with.
CONTRAST_WINDOW = 5
DIRECTIONS = ((-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1))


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


def snap_to_measured(
    refined_mm: np.ndarray, measured_mm: np.ndarray, first_row: int, is_wide: np.ndarray
) -> None:
    """Put each far-moved point of a wide block on the closest depth measured around it.

    `refined_mm` holds the rows of `measured_mm` from `first_row` on; `is_wide` is per 2 x 2 block.
    """
    is_far = (
        np.abs(refined_mm - measured_mm[first_row : first_row + len(refined_mm)]) > _FAR_MOVE_MM
    )
    rows, columns = np.divmod(np.flatnonzero(is_far), is_far.shape[1])
    chosen = is_wide[rows // 2, columns // 2]
    rows, columns = rows[chosen], columns[chosen]
    row_steps, column_steps = np.indices((2 * _REACH_PX + 1,) * 2).reshape(2, -1) - _REACH_PX
    around_mm = measured_mm[
        np.clip(first_row + rows[:, None] + row_steps, 0, measured_mm.shape[0] - 1),
        np.clip(columns[:, None] + column_steps, 0, measured_mm.shape[1] - 1),
    ]
    gaps_mm = np.where(around_mm > 0, np.abs(around_mm - refined_mm[rows, columns, None]), np.inf)
    refined_mm[rows, columns] = around_mm[np.arange(len(rows)), gaps_mm.argmin(axis=1)]


def _as_planes(images: np.ndarray) -> np.ndarray:
    """N x H x W to 4N x H/2 x W/2."""
    planes = np.empty((len(images), 4, images.shape[1] // 2, images.shape[2] // 2), np.float32)
    for image, into in zip(images, planes):
        split_blocks(image, into)
    return planes.reshape(-1, *planes.shape[2:])


class _Band:
    """Refines the rows `own` from the rows `seen`, with its own session and buffers."""

    def __init__(
        self,
        model: Model,
        provider: str,
        threads: int,
        rows: tuple[slice, slice],
        width: int,
        moments: np.ndarray | None,
    ) -> None:
        assert model.info.neighbourhood is not None
        self._own, self._seen = own, seen = rows
        self._kept = slice((own.start - seen.start) // 2, (own.stop - seen.start) // 2)
        height = seen.stop - seen.start
        self._features = features = Features((height, width), model.info.neighbourhood)
        self._gain, constants = None, {}
        if moments is not None:
            self._gain = _as_planes(1 / (moments[:1, seen] + MIN_THROUGHPUT))
            constants["apertures"] = _as_planes(np.stack(describe_apertures(*moments[:, seen])))[
                None
            ]
        sizes = {"rows": height // 2, "columns": width // 2}
        session = Session(model.path, provider, sizes, threads, half_precision=True)
        inputs = {"depths_mm": features.depths_mm[None], "contrast": features.contrast[None]}
        self._binding = session.bind(inputs, constants)
        self._refined_mm, self._confidence = (out[0] for out in self._binding.outputs)

    def run(
        self, depth_mm: np.ndarray, amplitude: np.ndarray | None, out: np.ndarray
    ) -> tuple[float, float]:
        """Fill this band's rows of refined depth, correction and confidence; time the stages."""
        started = time.perf_counter()
        features, kept = self._features, self._kept
        features.fill(
            depth_mm[self._seen], None if amplitude is None else amplitude[self._seen], self._gain
        )
        prepared = time.perf_counter()
        self._binding.run()
        inferred = time.perf_counter()
        refined, correction, confidence = out[:, self._own]
        planes, valid = self._refined_mm[:, kept], features.valid[:, kept]
        planes += features.block_mean_mm[kept]
        np.maximum(planes, _NEAREST_MM, out=planes)
        planes *= valid
        merge_blocks(planes, refined)
        if (is_wide := features.span_mm()[kept] > WIDE_SPAN_MM).any():
            snap_to_measured(refined, depth_mm, self._own.start, is_wide)
        np.subtract(refined, depth_mm[self._own], out=correction)
        merge_blocks(np.multiply(self._confidence[:, kept], valid, out=planes), confidence)
        return prepared - started, inferred - prepared


class Version1Backend:
    """On a CPU the two halves of a frame run side by side, preparation and all.

    That uses two cores far better than sharing out each of a small net's many short operators.
    """

    def __init__(
        self, model: Model, provider: str, shape: tuple[int, int], registration: Registration | None
    ) -> None:
        self._shape = height, width = pad(np.empty(shape, bool), SIZE_MULTIPLE_PX).shape
        moments = None
        if registration is not None and model.info.mask is not None:
            moments = pad(
                aperture_moments(registration.apertures(model.info.mask.glass, shape), 4),
                SIZE_MULTIPLE_PX,
            )
        rows = [(slice(0, height), slice(0, height))]
        if provider == "cpu" and height >= 2 * _MIN_BAND_PX:
            middle = height // 2 // SIZE_MULTIPLE_PX * SIZE_MULTIPLE_PX
            rows = [
                (slice(0, middle), slice(0, middle + _HALO_PX)),
                (slice(middle, height), slice(middle - _HALO_PX, height)),
            ]
        threads = max(1, core_count() // 2) if provider == "cpu" else 1
        self._bands = [_Band(model, provider, threads, band, width, moments) for band in rows]
        self._helper = ThreadPoolExecutor(1, "refine-band")
        #: Seconds that the last frame spent in preparation and in the net.
        self.stage_seconds = (0.0, 0.0)

    def run(self, depth_mm: np.ndarray, amplitude: np.ndarray | None) -> np.ndarray:
        """Refined depth, correction and confidence, stacked."""
        out = np.empty((3, *self._shape), np.float32)
        light = None if amplitude is None else pad(cleaned_amplitude(amplitude), SIZE_MULTIPLE_PX)
        arguments = pad(cleaned(depth_mm), SIZE_MULTIPLE_PX), light, out
        others = [self._helper.submit(band.run, *arguments) for band in self._bands[1:]]
        self.stage_seconds = self._bands[0].run(*arguments)
        for other in others:
            other.result()
        return out[:, : depth_mm.shape[0], : depth_mm.shape[1]]
