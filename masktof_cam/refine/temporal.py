"""Steadies a stream with its earlier frames, wherever the scene has not moved.

Before the net, still pixels are averaged. After it, a still pixel keeps the surface that it had.
"""

from __future__ import annotations

from typing import Tuple

import cv2
import numpy as np

from masktof_cam.compiler.runtime.images import Images
from masktof_cam.frame import Frame
from masktof_cam.refine.averaging import LEAST_SIGMA_SHARE, STATE, averaging_graph
from masktof_cam.refine.formula_runner import formula_runner
from masktof_cam.refine.self_check import edges_frame

Places = Tuple[np.ndarray, ...]  # rows and columns

_MAX_GAP_NS = 10**9
#: With less of the frame calm, the camera itself is moving, and nothing is kept.
_MIN_CALM_SHARE = 0.5
#: What is decided for a whole frame goes by a grid of at least this many pixels a side.
_SAMPLES_A_SIDE = 50
_OFFSET_SIGMAS = 0.5, 2.0
#: The median difference between two samples of normal noise.
_MEDIAN_GAP_SIGMAS = 0.954
_JUMP_SHARE = 0.02
#: A kept depth is stale if it lies outside the range of a window's measurements, by this share of
#: its distance from the pixel's own.
_STALE_SHARE, _STALE_RADIUS_PX = 0.2, 3
#: A pixel changes surface only once its measurement has come this share of the way.
_SWITCH_SHARE = 0.3
#: With less than this it counts as still, whatever happens around it.
_UNCHANGED_SHARE = 0.02


def _put(image: np.ndarray, values: np.ndarray, where: np.ndarray) -> None:
    """NumPy takes several times as long to mix floats with booleans."""
    cv2.copyTo(values, where.view(np.uint8), image)


def _sampled(image: np.ndarray, first_column: int = 0) -> np.ndarray:
    step = max(1, min(image.shape) // _SAMPLES_A_SIDE)
    return image[::step, first_column : image.shape[1] - 1 + first_column : step]


def _middle(values: np.ndarray) -> float:
    """NumPy's median takes several times as long."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _common_offset_mm(depth_mm: np.ndarray, mean_mm: np.ndarray, counts: np.ndarray) -> float:
    """A camera that warms up shifts all its depths alike. That is followed, and is no motion."""
    now_mm, before_mm, seen = (
        np.stack([_sampled(image, column) for column in (0, 1)])
        for image in (depth_mm, mean_mm, counts)
    )
    is_seen = ((now_mm > 0) & (seen > 0)).all(0)
    if not is_seen.any():
        return 0
    changes_mm, beside_mm = (each[is_seen] for each in now_mm - before_mm)
    offset_mm, gap_mm, typical_mm = map(
        _middle, (changes_mm, np.abs(changes_mm - beside_mm), now_mm[0][is_seen])
    )
    noise_mm = max(gap_mm / _MEDIAN_GAP_SIGMAS, LEAST_SIGMA_SHARE * typical_mm)
    return offset_mm if _OFFSET_SIGMAS[0] < abs(offset_mm) / noise_mm < _OFFSET_SIGMAS[1] else 0


def _example_inputs() -> Images:
    """A noisy frame, of which a part has moved and a part drifts."""
    rng = np.random.default_rng(0)
    mean_mm, light = edges_frame((48, 80), rng)
    depth_mm = mean_mm + rng.standard_t(3, mean_mm.shape).astype(np.float32)
    depth_mm[:12, :12] += 100
    depth_mm[-20:, -20:] += 1
    counts, odd_frames = rng.integers(4, size=(2, *mean_mm.shape)).astype(np.float32)
    state = dict(zip(STATE, (mean_mm, light, counts, odd_frames)))
    return {"depth_mm": depth_mm * (mean_mm > 0), "amplitude": light + 5, **state}


def _neighbours(image: np.ndarray, at: Places, radius_px: int) -> np.ndarray:
    """One column of values for each place."""
    steps = np.arange(-radius_px, radius_px + 1)[:, None]
    rows, columns = (np.clip(axis + steps, 0, side - 1) for axis, side in zip(at, image.shape))
    return image.take(rows[:, None] * image.shape[1] + columns).reshape(len(steps) ** 2, -1)


def _places(pixels: np.ndarray) -> Places:
    return np.unravel_index(np.flatnonzero(pixels), pixels.shape)


def _some(at: Places, which: np.ndarray) -> Places:
    return at[0][which], at[1][which]


def _is_stale(kept_mm: np.ndarray, measured_mm: np.ndarray, at: Places) -> np.ndarray:
    """Whether each kept depth is nearer, or farther, than all that is now measured around it."""
    around_mm = _neighbours(measured_mm, at, _STALE_RADIUS_PX)
    least_mm, most_mm = np.where(around_mm > 0, around_mm, np.inf).min(0), around_mm.max(0)
    beyond_mm = np.maximum(least_mm - kept_mm, kept_mm - most_mm)
    return beyond_mm > _STALE_SHARE * np.abs(kept_mm - measured_mm[at])


class TemporalFilter:
    def __init__(self, shape: tuple[int, int], may_compile: bool = True) -> None:
        """Frames of another shape are taken too, but the first of those waits for its code."""
        self._may_compile = may_compile
        self._last: tuple[int, int] | None = None  # index and time
        self._prepare(shape)

    def reset(self) -> None:
        self._last = None

    def _follows(self, frame: Frame) -> bool:
        """Frames built by hand may all have index 0 and no time."""
        if self._last is None or frame.missed_before:
            return False
        index, timestamp_ns = self._last
        return (
            frame.index - index in (0, 1) and 0 <= frame.timestamp_ns - timestamp_ns <= _MAX_GAP_NS
        )

    def _prepare(self, shape: tuple[int, int]) -> None:
        self._shape, self._last = shape, None
        self._average = formula_runner(
            "the temporal filter", averaging_graph(), shape, _example_inputs, self._may_compile
        )

    def _start(self, shape: tuple[int, int]) -> None:
        self._state = np.zeros((len(STATE), *shape), np.float32)
        self._has_light = False
        # What each pixel last showed, its confidence, and its input when it chose that surface.
        self._shown_mm, self._confidence, self._chosen_at_mm = np.zeros((3, *shape), np.float32)

    def steadied(
        self, frame: Frame, depth_mm: np.ndarray, amplitude: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The net's inputs, from a frame's cleaned images."""
        if depth_mm.shape != self._shape:
            self._prepare(depth_mm.shape)
        if not self._follows(frame):
            self._start(depth_mm.shape)
        self._last, self._measured_mm = (frame.index, frame.timestamp_ns), depth_mm
        mean_mm, light, counts, _ = self._state
        if offset_mm := _common_offset_mm(depth_mm, mean_mm, counts):
            for image in (mean_mm, self._shown_mm, self._chosen_at_mm):
                _put(image, image + offset_mm, image > 0)
        if amplitude is not None and not self._has_light:
            light[:] = amplitude
        self._has_light = amplitude is not None
        is_seen = (_sampled(depth_mm) > 0) & (_sampled(counts) > 0)
        images = self._average(
            {"depth_mm": depth_mm, "amplitude": amplitude, **dict(zip(STATE, self._state))}
        )
        self._state, (steady_mm, calm) = images[: len(STATE)], images[len(STATE) :]
        mean_mm, light, counts, odd_frames = self._state
        self._is_calm = calm > 0
        if np.sum(_sampled(self._is_calm) & is_seen) < _MIN_CALM_SHARE * is_seen.sum():
            self._is_calm[:] = False
            anew: Places | slice = np.s_[:]
        else:
            odd = _places(odd_frames > 0)
            anew = _some(odd, _is_stale(mean_mm[odd], depth_mm, odd))
        mean_mm[anew] = steady_mm[anew] = depth_mm[anew]
        counts[anew], odd_frames[anew] = depth_mm[anew] > 0, 0
        if amplitude is None:
            return steady_mm, None
        light[anew] = amplitude[anew]
        return steady_mm, light

    def hold(self, refined_mm: np.ndarray, confidence: np.ndarray | None) -> None:
        """Undoes, in place, the net's changes of mind that the measurements do not bear out."""
        mean_mm, _, counts, odd_frames = self._state
        valid = refined_mm > 0
        has_jumped = (
            cv2.absdiff(refined_mm, self._shown_mm) > _JUMP_SHARE * self._shown_mm
        ) & valid
        at = _places(has_jumped & (self._shown_mm > 0) & self._is_calm)
        shown_mm = self._shown_mm[at]
        progress = (mean_mm[at] - self._chosen_at_mm[at]) / (refined_mm[at] - shown_mm)
        # The surface that it had may itself have moved a little; its neighbours know where to.
        around_mm = _neighbours(refined_mm, at, 1)
        nearest_mm = around_mm[np.abs(around_mm - shown_mm).argmin(0), np.arange(len(shown_mm))]
        is_there = np.abs(nearest_mm - shown_mm) < _JUMP_SHARE * shown_mm
        is_still = (counts[at] > 1) | (odd_frames[at] > 0) | (np.abs(progress) < _UNCHANGED_SHARE)
        is_held = (np.abs(progress) < _SWITCH_SHARE) & (is_still | is_there)
        alone = np.flatnonzero(is_held & ~is_there)
        is_held[alone] = ~_is_stale(shown_mm[alone], self._measured_mm, _some(at, alone))
        held = _some(at, is_held)
        refined_mm[held] = np.where(is_still, shown_mm, nearest_mm)[is_held]
        has_jumped[held] = False
        _put(self._chosen_at_mm, mean_mm, has_jumped | ~self._is_calm)
        # A pixel that is a hole for one frame remembers its surface.
        _put(self._shown_mm, refined_mm, valid)
        if confidence is not None:
            confidence[held] = np.minimum(confidence[held], self._confidence[held])
            np.copyto(self._confidence, confidence)
