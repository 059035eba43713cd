"""Steadies a stream with its earlier frames, wherever the scene has not moved.

Before the net, still pixels are averaged. After it, a still pixel keeps the surface that it had.
Noise is estimated from the frames themselves, so there is nothing to set.
"""

from __future__ import annotations

import cv2
import numpy as np

from masktof_cam.frame import Frame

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
_OFFSET_SIGMAS = (0.5, 2.0)
_AROUND = np.ones((3, 3), np.uint8)
_LEAST_SIGMA_SHARE = 1e-4
_JUMP_SHARE = 0.02
#: A pixel changes surface only once its measurement has come this share of the way.
_SWITCH_SHARE = 0.3


def _window_mean(image: np.ndarray, side: int) -> np.ndarray:
    return cv2.blur(image, (side, side))


def _noise_mm(change_mm: np.ndarray, is_seen: np.ndarray, depth_mm: np.ndarray) -> np.ndarray:
    """The sigma of each change, from what it does not share with its neighbours."""
    unshared_mm = np.abs(change_mm - cv2.medianBlur(change_mm, 3))
    # The median leaves out a moving edge; the wider mean then steadies the estimate.
    typical_mm = _window_mean(cv2.medianBlur(unshared_mm, 5), 9)
    seen_share = _window_mean(is_seen.astype(np.float32), 9)
    return np.maximum(
        1.7 * typical_mm / np.maximum(seen_share, 0.2), _LEAST_SIGMA_SHARE * depth_mm + 1e-3
    )


def _common_offset_mm(
    change_mm: np.ndarray, noise_mm: np.ndarray, is_seen: np.ndarray
) -> np.float32:
    """A camera that warms up shifts all its depths alike. That is followed, and is no motion."""
    sample = np.s_[::4, ::4]
    changes_mm, noises_mm = (image[sample][is_seen[sample]] for image in (change_mm, noise_mm))
    if not changes_mm.size:
        return np.float32(0)
    offset_mm, typical_mm = np.median(changes_mm), np.median(noises_mm)
    return np.float32(
        offset_mm if _OFFSET_SIGMAS[0] < abs(offset_mm) / typical_mm < _OFFSET_SIGMAS[1] else 0
    )


def _calm(has_changed: np.ndarray, has_drifted: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    changed, drifted = (
        _window_mean(each.astype(np.float32), _CALM_WINDOW_PX)
        for each in (has_changed, has_drifted)
    )
    is_calm = (changed < _CALM_CHANGED_SHARE) & (drifted < _CALM_DRIFTED_SHARE)
    return is_calm & (
        np.count_nonzero(is_calm & is_seen) >= _MIN_CALM_SHARE * np.count_nonzero(is_seen)
    )


def _neighbours(image: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """9 x N values."""
    row_steps, column_steps = np.indices((3, 3)).reshape(2, 9, 1) - 1
    return image[
        np.clip(rows + row_steps, 0, len(image) - 1),
        np.clip(columns + column_steps, 0, image.shape[1] - 1),
    ]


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
        change_mm = (depth_mm - self._mean_mm) * is_seen
        noise_mm = _noise_mm(change_mm, is_seen, depth_mm)
        if offset_mm := _common_offset_mm(change_mm, noise_mm, is_seen):
            change_mm -= offset_mm * is_seen
            for image in (self._mean_mm, self._shown_mm, self._chosen_at_mm):
                image += offset_mm * (image > 0)
        sigmas = change_mm / noise_mm
        has_changed = np.abs(sigmas) > _CHANGE_SIGMAS
        # Motion too slow to show in one pixel shows in a window, and shortens the average.
        drift = np.abs(_window_mean(np.clip(sigmas, -3, 3) * ~has_changed, 7)) / _DRIFT_SIGMAS
        self._is_calm = _calm(has_changed, drift > 2, is_seen)
        changed_around = cv2.boxFilter(has_changed.view(np.uint8), -1, (5, 5), normalize=False)
        is_moving = cv2.dilate((changed_around >= _MOVING_PIXELS).view(np.uint8), _AROUND) > 0
        self._frames_changed = (self._frames_changed + np.uint8(1)) * has_changed
        is_moving |= ~self._is_calm | (self._frames_changed >= _LASTING_FRAMES)
        self._frames_changed *= ~is_moving
        is_odd = has_changed & ~is_moving
        self._counts = np.minimum(self._counts, _MAX_AVERAGED / (1 + 4 * np.square(drift * drift)))
        self._counts *= ~is_moving
        self._is_still = valid & (self._counts > 0)
        is_added = valid & ~is_odd
        self._counts += is_added
        share = is_added / np.maximum(self._counts, np.float32(1))
        self._mean_mm += share * (depth_mm - self._mean_mm)
        if amplitude is None or self._light is None:
            self._light = amplitude
        else:
            self._light = self._light + share * (amplitude - self._light)
        return self._mean_mm * valid, self._light

    def hold(self, refined_mm: np.ndarray, confidence: np.ndarray | None) -> None:
        """Undoes, in place, the net's changes of mind that the measurements do not bear out."""
        jump_mm = refined_mm - self._shown_mm
        has_jumped = (np.abs(jump_mm) > _JUMP_SHARE * self._shown_mm) & (refined_mm > 0)
        at = np.nonzero(has_jumped & (self._shown_mm > 0))
        shown_mm = self._shown_mm[at]
        progress = (self._mean_mm[at] - self._chosen_at_mm[at]) / jump_mm[at]
        # The surface that it had may itself have moved a little; its neighbours know where to.
        around_mm = _neighbours(refined_mm, *at)
        nearest_mm = around_mm[np.abs(around_mm - shown_mm).argmin(0), np.arange(len(shown_mm))]
        is_there = np.abs(nearest_mm - shown_mm) < _JUMP_SHARE * shown_mm
        is_still = self._is_still[at]
        is_held = (np.abs(progress) < _SWITCH_SHARE) & (is_still | is_there) & self._is_calm[at]
        held = at[0][is_held], at[1][is_held]
        refined_mm[held] = np.where(is_still, shown_mm, nearest_mm)[is_held]
        has_jumped[held] = False
        np.copyto(self._chosen_at_mm, self._mean_mm, where=has_jumped | ~self._is_calm)
        # A pixel that is a hole for one frame remembers its surface.
        np.copyto(self._shown_mm, refined_mm, where=refined_mm > 0)
        if confidence is not None:
            confidence[held] = np.minimum(confidence[held], self._confidence[held])
            np.copyto(self._confidence, confidence)
