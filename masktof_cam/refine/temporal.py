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
_CHANGE_SIGMAS, _DRIFT_SIGMAS = 4.5, 0.55
#: Changed pixels in a 5 x 5 window that are motion, and not noise.
_MOVING_PIXELS = 4
_LEAST_SIGMA_SHARE = 1e-4
_JUMP_SHARE = 0.02
#: Frames in a row for which the net must prefer another surface before a still pixel follows.
_FRAMES_TO_SWITCH = 8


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
        self._was_odd = np.zeros(depth_mm.shape, bool)
        self._shown = np.zeros((2, *depth_mm.shape), np.float32)  # depth and confidence
        self._frames_against = np.zeros(depth_mm.shape, np.uint8)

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
        sigmas = change_mm / _noise_mm(change_mm, is_seen, depth_mm)
        has_changed = np.abs(sigmas) > _CHANGE_SIGMAS
        changed_around = cv2.boxFilter(has_changed.view(np.uint8), -1, (5, 5), normalize=False)
        is_moving = (
            cv2.dilate((changed_around >= _MOVING_PIXELS).view(np.uint8), np.ones((3, 3), np.uint8))
            > 0
        )
        # A lone change is noise, until it shows twice in a row.
        is_moving |= has_changed & self._was_odd
        is_odd = self._was_odd = has_changed & ~is_moving
        # Motion too slow to show in one pixel shows in a window, and shortens the average.
        drift = _window_mean(np.clip(sigmas, -3, 3) * ~has_changed, 7) / _DRIFT_SIGMAS
        self._counts = np.minimum(
            self._counts, _MAX_AVERAGED / (1 + 4 * np.square(np.square(drift)))
        )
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
        """Undoes, in place, the net's changes of mind where nothing has moved."""
        shown_mm, shown_confidence = self._shown
        has_jumped = (np.abs(refined_mm - shown_mm) > _JUMP_SHARE * shown_mm) & (shown_mm > 0)
        self._frames_against = (self._frames_against + np.uint8(1)) * (has_jumped & self._is_still)
        is_held = (self._frames_against > 0) & (self._frames_against < _FRAMES_TO_SWITCH)
        np.copyto(refined_mm, shown_mm, where=is_held)
        # A pixel that is a hole for one frame remembers its surface.
        np.copyto(shown_mm, refined_mm, where=refined_mm > 0)
        if confidence is not None:
            np.copyto(confidence, np.minimum(confidence, shown_confidence), where=is_held)
            np.copyto(shown_confidence, confidence)
