"""Steadies a stream with its earlier frames, wherever the scene has not moved.

Before the net, still pixels are averaged. After it, a still pixel keeps the surface that it had.
Noise is estimated from the frames themselves, so there is nothing to set.
"""

from __future__ import annotations

import math
from typing import Tuple

import cv2
import numpy as np

from masktof_cam.frame import Frame

Places = Tuple[np.ndarray, ...]  # rows and columns

_MAX_AVERAGED = 16
_MAX_GAP_NS = 10**9
#: A pixel has changed beyond this many sigmas, and a 7 x 7 window has drifted beyond this many.
_CHANGE_SIGMAS, _DRIFT_SIGMAS = 5.5, 0.45
#: A wide window is calm if few of its pixels changed and few drifted. Only there is a change
#: doubted.
_CALM_WINDOW_PX, _CALM_CHANGED_SHARE, _CALM_DRIFTED_SHARE = 25, 0.04, 0.3
#: With less of the frame calm, the camera itself is moving, and nothing is kept.
_MIN_CALM_SHARE = 0.5
#: Even in a calm window, this many changed pixels of 5 x 5 are motion, and so is one that lasts.
_MOVING_PIXELS, _LASTING_FRAMES = 6, 4
_OFFSET_SIGMAS, _OFFSET_SAMPLES_A_SIDE = (0.5, 2.0), 50
_AROUND = np.ones((3, 3), np.uint8)
_LEAST_SIGMA_SHARE = 1e-4
_LEAST_LIGHT, _MOST_DIMNESS = 1e-6, 8.0
_JUMP_SHARE = 0.02
#: A kept depth is stale if it lies outside the range of a window's measurements, by this share of
#: its distance from the pixel's own.
_STALE_SHARE, _STALE_RADIUS_PX = 0.2, 3
#: A pixel changes surface only once its measurement has come this share of the way.
_SWITCH_SHARE = 0.3
#: With less than this it counts as still, whatever happens around it.
_UNCHANGED_SHARE = 0.02


# Masks are applied with OpenCV, as NumPy takes several times as long to mix floats with booleans.
def _only(image: np.ndarray, where: np.ndarray) -> np.ndarray:
    """A copy with 0 elsewhere."""
    return cv2.copyTo(image, where.view(np.uint8))


def _put(image: np.ndarray, values: np.ndarray, where: np.ndarray) -> None:
    cv2.copyTo(values, where.view(np.uint8), image)


def _window_mean(image: np.ndarray, side: int) -> np.ndarray:
    weights = np.full(side, 1 / side, np.float32)
    return cv2.sepFilter2D(image, -1, weights, weights)


def _window_count(pixels: np.ndarray, side: int) -> np.ndarray:
    return cv2.boxFilter(pixels.view(np.uint8), cv2.CV_16U, (side, side), normalize=False)


def _noise_mm(change_mm: np.ndarray, is_seen: np.ndarray, depth_mm: np.ndarray) -> np.ndarray:
    """The sigma of each change, from what it does not share with its neighbours.

    It varies slowly over the image, so one pixel in four is enough.
    """
    each = np.s_[::2, ::2]
    unshared_mm = np.abs(change_mm[each] - cv2.medianBlur(change_mm, 3)[each])
    # The median leaves out a moving edge; the wider mean then steadies the estimate.
    typical_mm = _window_mean(cv2.medianBlur(unshared_mm, 5), 5)
    seen_share = _window_mean(is_seen[each].astype(np.float32), 5)
    least_mm = _LEAST_SIGMA_SHARE * cv2.dilate(depth_mm[each], _AROUND) + 1e-3
    noise_mm = np.maximum(1.7 * typical_mm / np.maximum(seen_share, 0.2), least_mm)
    return cv2.resize(noise_mm, change_mm.shape[::-1], interpolation=cv2.INTER_NEAREST)


def _dimness(amplitude: np.ndarray, mean_light: np.ndarray) -> np.ndarray:
    """How many times darker than its surroundings each pixel is, and so noisier, if at all.

    A thin dark thing is too small to show in `_noise_mm`, and its noise would pass for motion.
    """
    light = np.maximum(amplitude, mean_light)  # a bright thing that comes or goes is no noise
    typical = cv2.medianBlur(light[::4, ::4], 3)
    typical = cv2.resize(typical, light.shape[::-1], interpolation=cv2.INTER_NEAREST)
    light += _LEAST_LIGHT
    return np.clip(np.divide(typical, light, out=light), 1, _MOST_DIMNESS, out=light)


def _common_offset_mm(
    change_mm: np.ndarray, noise_mm: np.ndarray, is_seen: np.ndarray
) -> np.float32:
    """A camera that warms up shifts all its depths alike. That is followed, and is no motion."""
    step = max(1, min(change_mm.shape) // _OFFSET_SAMPLES_A_SIDE)
    sample = np.s_[::step, ::step]
    changes_mm, noises_mm = (image[sample][is_seen[sample]] for image in (change_mm, noise_mm))
    if not changes_mm.size:
        return np.float32(0)
    offset_mm, typical_mm = np.median(changes_mm), np.median(noises_mm)
    return np.float32(
        offset_mm if _OFFSET_SIGMAS[0] < abs(offset_mm) / typical_mm < _OFFSET_SIGMAS[1] else 0
    )


def _calm(has_changed: np.ndarray, has_drifted: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    few_changed, few_drifted = (
        _window_count(pixels, _CALM_WINDOW_PX) < math.ceil(share * _CALM_WINDOW_PX**2)
        for pixels, share in (
            (has_changed, _CALM_CHANGED_SHARE),
            (has_drifted, _CALM_DRIFTED_SHARE),
        )
    )
    is_calm = few_changed & few_drifted
    if np.count_nonzero(is_calm & is_seen) < _MIN_CALM_SHARE * np.count_nonzero(is_seen):
        is_calm[:] = False
    return is_calm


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
    def __init__(self) -> None:
        self._last: tuple[int, int] | None = None  # index and time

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

    def _start(self, depth_mm: np.ndarray) -> None:
        self._mean_mm, self._counts = np.zeros_like(depth_mm), np.zeros_like(depth_mm)
        self._light: np.ndarray | None = None
        self._frames_changed = np.zeros(depth_mm.shape, np.uint8)
        # What each pixel last showed, its confidence, and its input when it chose that surface.
        self._shown_mm, self._confidence, self._chosen_at_mm = np.zeros(
            (3, *depth_mm.shape), np.float32
        )

    def steadied(
        self, frame: Frame, depth_mm: np.ndarray, amplitude: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The net's inputs, from a frame's cleaned images."""
        if not self._follows(frame) or self._mean_mm.shape != depth_mm.shape:
            self._start(depth_mm)
        self._last = frame.index, frame.timestamp_ns
        valid = depth_mm > 0
        is_seen = valid & (self._counts > 0)
        change_mm = _only(depth_mm - self._mean_mm, is_seen)
        noise_mm = _noise_mm(change_mm, is_seen, depth_mm)
        if offset_mm := _common_offset_mm(change_mm, noise_mm, is_seen):
            _put(change_mm, change_mm - offset_mm, is_seen)
            for image in (self._mean_mm, self._shown_mm, self._chosen_at_mm):
                _put(image, image + offset_mm, image > 0)
        if amplitude is not None and self._light is not None:
            noise_mm *= _dimness(amplitude, self._light)
        is_odd = self._forget_what_moved(np.divide(change_mm, noise_mm, out=change_mm), is_seen)
        odd = _places(is_odd)
        stale = _some(odd, _is_stale(self._mean_mm[odd], depth_mm, odd))
        is_odd[stale], self._counts[stale] = False, 0
        self._measured_mm = depth_mm
        self._is_still = valid & (self._counts > 0)
        added = (valid & ~is_odd).view(np.uint8).astype(np.float32)
        self._counts += added
        share = np.divide(added, np.maximum(self._counts, np.float32(1)), out=added)
        cv2.accumulateProduct(share, depth_mm - self._mean_mm, self._mean_mm)
        if amplitude is None or self._light is None:
            self._light = None if amplitude is None else amplitude.copy()
        else:
            cv2.accumulateProduct(share, amplitude - self._light, self._light)
        return _only(self._mean_mm, valid), self._light

    def _forget_what_moved(self, sigmas: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
        """Shortens each pixel's average. Returns the pixels whose change is taken for noise."""
        has_changed = (sigmas > _CHANGE_SIGMAS) | (sigmas < -_CHANGE_SIGMAS)
        # Motion too slow to show in one pixel shows in a window.
        drift = _window_mean(_only(np.clip(sigmas, -3, 3, out=sigmas), ~has_changed), 7)
        drift *= np.float32(1 / _DRIFT_SIGMAS)
        squared = np.square(drift, out=drift)
        self._is_calm = _calm(has_changed, squared > 2**2, is_seen)
        is_moving = (
            cv2.dilate((_window_count(has_changed, 5) >= _MOVING_PIXELS).view(np.uint8), _AROUND)
            > 0
        )
        self._frames_changed = (self._frames_changed + np.uint8(1)) * has_changed.view(np.uint8)
        is_moving |= ~self._is_calm | (self._frames_changed >= _LASTING_FRAMES)
        stays = ~is_moving
        self._frames_changed *= stays.view(np.uint8)
        most = np.square(squared, out=squared)
        most += np.float32(0.25)
        np.divide(np.float32(0.25 * _MAX_AVERAGED), most, out=most)
        self._counts = _only(np.minimum(self._counts, most, out=most), stays)
        return has_changed & stays

    def hold(self, refined_mm: np.ndarray, confidence: np.ndarray | None) -> None:
        """Undoes, in place, the net's changes of mind that the measurements do not bear out."""
        valid = refined_mm > 0
        has_jumped = (
            cv2.absdiff(refined_mm, self._shown_mm) > _JUMP_SHARE * self._shown_mm
        ) & valid
        at = _places(has_jumped & (self._shown_mm > 0) & self._is_calm)
        shown_mm = self._shown_mm[at]
        progress = (self._mean_mm[at] - self._chosen_at_mm[at]) / (refined_mm[at] - shown_mm)
        # The surface that it had may itself have moved a little; its neighbours know where to.
        around_mm = _neighbours(refined_mm, at, 1)
        nearest_mm = around_mm[np.abs(around_mm - shown_mm).argmin(0), np.arange(len(shown_mm))]
        is_there = np.abs(nearest_mm - shown_mm) < _JUMP_SHARE * shown_mm
        is_still = self._is_still[at] | (np.abs(progress) < _UNCHANGED_SHARE)
        is_held = (np.abs(progress) < _SWITCH_SHARE) & (is_still | is_there)
        alone = np.flatnonzero(is_held & ~is_there)
        is_held[alone] = ~_is_stale(shown_mm[alone], self._measured_mm, _some(at, alone))
        held = _some(at, is_held)
        refined_mm[held] = np.where(is_still, shown_mm, nearest_mm)[is_held]
        has_jumped[held] = False
        _put(self._chosen_at_mm, self._mean_mm, has_jumped | ~self._is_calm)
        # A pixel that is a hole for one frame remembers its surface.
        _put(self._shown_mm, refined_mm, valid)
        if confidence is not None:
            confidence[held] = np.minimum(confidence[held], self._confidence[held])
            np.copyto(self._confidence, confidence)
