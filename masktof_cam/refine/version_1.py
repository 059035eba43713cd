"""Runs choosing nets of model format 1, whose inputs are prepared here and not in their graph.

Stored models must keep giving the same results, so nothing in this file may change them.
These nets read only differences of depth, on 2 x 2 blocks, and so may run in half precision.
"""

from __future__ import annotations

import time
from concurrent.futures import ThreadPoolExecutor

import cv2
import numpy as np

from masktof_cam.compiler.runtime.parallel import core_count
from masktof_cam.formats.model_files import Model, Neighbourhood
from masktof_cam.optics.apertures import MIN_THROUGHPUT, aperture_moments, describe_apertures
from masktof_cam.optics.registration import Registration
from masktof_cam.refine.backend import Refined
from masktof_cam.refine.images import cleaned, cleaned_amplitude, pad
from masktof_cam.refine.mask_inputs import as_blocks
from masktof_cam.refine.runtime import Session

_MULTIPLE_PX, _HALO_PX, _MIN_BAND_PX = 8, 16, 64
_NEAREST_MM, _BEYOND_MM = 0.25, np.float32(1e9)
#: Where the depths around a block span this much, a point that moves far is snapped.
_WIDE_SPAN_MM, _FAR_MOVE_MM, _REACH_PX = 1200.0, 40.0, 3
_CONTRAST_RADIUS = 2  # in blocks


def _as_image(blocks: np.ndarray) -> np.ndarray:
    _, rows, columns = blocks.shape
    return blocks.reshape(2, 2, rows, columns).transpose(2, 0, 3, 1).reshape(2 * rows, -1)


def _window_sum(blocks: np.ndarray, radius: int) -> np.ndarray:
    ones = np.ones(2 * radius + 1, np.float32)
    return cv2.sepFilter2D(blocks.sum(0), -1, ones, ones, borderType=cv2.BORDER_CONSTANT)


def _candidates_mm(
    blocks_mm: np.ndarray, valid: np.ndarray, mean_mm: np.ndarray, around: Neighbourhood
) -> list[np.ndarray]:
    """The nearest and the farthest depths around each block, means, and its neighbours' means."""
    nearest_mm = (blocks_mm + _BEYOND_MM * (1 - valid)).min(0)
    extremes = (cv2.erode, nearest_mm), (cv2.dilate, blocks_mm.max(0))
    found = [
        spread(plane, np.ones((2 * radius + 1,) * 2, np.uint8))
        for spread, plane in extremes
        for radius in around.extreme_radii
    ]
    for radius in around.mean_radii:
        found.append(_window_sum(blocks_mm, radius) / np.maximum(_window_sum(valid, radius), 1))
    for distance in around.tap_distances:
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(mean_mm, distance), mean_mm.shape)
        taps = (
            windows[distance * r, distance * c] for r, c in np.ndindex(3, 3) if (r, c) != (1, 1)
        )
        found += [np.where(tap > 0, tap, mean_mm) for tap in taps]
    return found


def _snap_to_measured(refined_mm: np.ndarray, measured_mm: np.ndarray, is_wide: np.ndarray) -> None:
    """Puts each far-moved point of a wide block on the closest depth measured around it."""
    is_far = np.abs(refined_mm - measured_mm) > _FAR_MOVE_MM
    rows, columns = np.nonzero(is_far & is_wide.repeat(2, 0).repeat(2, 1))
    row_steps, column_steps = np.indices((2 * _REACH_PX + 1,) * 2).reshape(2, -1) - _REACH_PX
    around_mm = measured_mm[
        np.clip(rows[:, None] + row_steps, 0, measured_mm.shape[0] - 1),
        np.clip(columns[:, None] + column_steps, 0, measured_mm.shape[1] - 1),
    ]
    gaps_mm = np.where(around_mm > 0, np.abs(around_mm - refined_mm[rows, columns, None]), np.inf)
    refined_mm[rows, columns] = around_mm[np.arange(len(rows)), gaps_mm.argmin(axis=1)]


class _Band:
    def __init__(
        self, model: Model, provider: str, shape: tuple[int, int], moments: np.ndarray | None
    ) -> None:
        assert model.info.neighbourhood is not None
        self._around, rows, columns = model.info.neighbourhood, shape[0] // 2, shape[1] // 2
        self._gain, constants = np.ones(1, np.float32), {}
        if moments is not None:
            self._gain = as_blocks(1 / (moments[:1] + MIN_THROUGHPUT))[0]
            constants["apertures"] = as_blocks(np.stack(describe_apertures(*moments)))
        counts = {"depths_mm": 4 + self._around.candidate_count, "contrast": 4}
        inputs = {name: np.zeros((1, n, rows, columns), np.float32) for name, n in counts.items()}
        threads = max(1, core_count() // 2) if provider == "cpu" else 1
        session = Session(model.path, provider, {"rows": rows, "columns": columns}, threads, True)
        self.binding = session.bind(inputs, constants)

    def run(self, depth_mm: np.ndarray, amplitude: np.ndarray | None) -> np.ndarray:
        blocks_mm = as_blocks(depth_mm[None])[0]
        contrast = valid = (blocks_mm > 0).astype(np.float32)
        mean_mm = blocks_mm.sum(0) / np.maximum(valid.sum(0), 1)
        depths_mm = np.stack([*blocks_mm, *_candidates_mm(blocks_mm, valid, mean_mm, self._around)])
        depths_mm -= mean_mm
        depths_mm[:4] *= valid
        depths_mm[4:] *= valid.max(0)
        if amplitude is not None:
            light = as_blocks(amplitude[None])[0] * valid * self._gain
            count, total = (_window_sum(each, _CONTRAST_RADIUS) for each in (valid, light))
            contrast = light * (np.maximum(count, 1) / np.maximum(total, 1e-30))
        self.binding.run({"depths_mm": depths_mm[None], "contrast": contrast[None]})
        change_mm, confidence = (output[0] for output in self.binding.outputs)
        refined_mm = _as_image(np.maximum(change_mm + mean_mm, _NEAREST_MM) * valid)
        radii = len(self._around.extreme_radii)
        span_mm = depths_mm[3 + 2 * radii] - depths_mm[3 + radii]
        _snap_to_measured(refined_mm, depth_mm, span_mm > _WIDE_SPAN_MM)
        return np.stack([refined_mm, refined_mm - depth_mm, _as_image(confidence * valid)])


class Version1Backend:
    """On a CPU the two halves of a frame run side by side, each with some rows of the other."""

    def __init__(
        self, model: Model, provider: str, shape: tuple[int, int], registration: Registration | None
    ) -> None:
        height, width = pad(np.empty(shape, bool), _MULTIPLE_PX).shape
        moments = None
        if registration is not None and model.info.mask is not None:
            apertures = registration.apertures(model.info.mask.glass, shape)
            moments = pad(aperture_moments(apertures, 4), _MULTIPLE_PX)
        middle = height // 2 // _MULTIPLE_PX * _MULTIPLE_PX
        #: Each band's rows, and those of them that it keeps.
        self._rows = [(slice(0, height), slice(None))]
        if provider == "cpu" and height >= 2 * _MIN_BAND_PX:
            upper = slice(0, middle + _HALO_PX), slice(middle)
            self._rows = [upper, (slice(middle - _HALO_PX, height), slice(_HALO_PX, None))]
        self._bands = [
            _Band(model, provider, (rows.stop - rows.start, width), _rows_of(moments, rows))
            for rows, _ in self._rows
        ]
        self._threads = ThreadPoolExecutor(len(self._bands), "refine-band")
        self.stage_seconds = (0.0, 0.0)

    def run(self, depth_mm: np.ndarray, amplitude: np.ndarray | None) -> Refined:
        started_s, measured_mm = time.perf_counter(), pad(cleaned(depth_mm), _MULTIPLE_PX)
        light = None if amplitude is None else pad(cleaned_amplitude(amplitude), _MULTIPLE_PX)
        parts = [
            (self._threads.submit(band.run, measured_mm[rows], _rows_of(light, rows)), kept)
            for band, (rows, kept) in zip(self._bands, self._rows)
        ]
        images = np.concatenate([part.result()[:, kept] for part, kept in parts], 1)
        net_s = self._bands[0].binding.seconds
        self.stage_seconds = time.perf_counter() - started_s - net_s, net_s
        return Refined(*images[:, : depth_mm.shape[0], : depth_mm.shape[1]])


def _rows_of(images: np.ndarray | None, rows: slice) -> np.ndarray | None:
    return None if images is None else images[..., rows, :]
