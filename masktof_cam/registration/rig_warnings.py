"""Warnings that keep a rig from being silently bad."""

from __future__ import annotations

import queue
import threading

import numpy as np

from masktof_cam.errors import warn
from masktof_cam.formats.model_files import load_mask
from masktof_cam.frame import Frame
from masktof_cam.optics.mask import Mask
from masktof_cam.optics.pose import Pose
from masktof_cam.optics.registration import Registration
from masktof_cam.registration import search
from masktof_cam.registration.alignment import (
    MAX_DRIFT_PX,
    WELL_ALIGNED_PX,
    Advice,
    drift_px,
    misalignment_px,
)
from masktof_cam.registration.fit import follow_pose
from masktof_cam.registration.flat_field import FlatField

#: `quality`'s MAE as a multiple of its aligned one, by misalignment and by blur, in pixels.
#: From the tolerances in calibration/README.md.
_LOSS_BY_MISALIGNMENT = ((0, 1 / 9, 2 / 9, 3 / 9, 1 / 2), (1.0, 1.6, 2.4, 3.0, 2.8))
_LOSS_BY_BLUR = ((0, 0.1, 0.2), (1.0, 1.3, 2.2))
_NO_MASK_LOSS = 2.6
_MAX_BLUR_PX = 0.16
_MIN_SIDE_PX, _SEARCH_SIDE_PX = 48, 512
#: A print or a fence has a few peaks; a mask's tile has many.
_MIN_HARMONICS = 20
#: Of neighbouring pixels. A mask changes from one to the next; a print is blurred by the lens.
_MOST_LIKENESS = 0.6
_FRAMES_BETWEEN_CHECKS = 150


def warn_if_misaligned(
    registration: Registration, shape: tuple[int, int], pixel_pitch_um: float = 10.0
) -> None:
    pose = registration.pose
    off_px = misalignment_px(pose, shape)[::4, ::4]
    if off_px.mean() <= WELL_ALIGNED_PX * 1.02 and pose.blur_px <= _MAX_BLUR_PX:
        return
    by_misalignment = float(np.interp(off_px, *_LOSS_BY_MISALIGNMENT).mean())
    loss = max(by_misalignment, float(np.interp(pose.blur_px, *_LOSS_BY_BLUR)))
    remedies = [Advice.of(registration, shape, pixel_pitch_um).moves]
    if abs(pose.scale - 1) > 2e-4:
        remedies.append(f"bring the relay's scale from {pose.scale:.4f} to 1")
    if pose.blur_px > _MAX_BLUR_PX:
        remedies.append("refocus")
    warn(
        f"The mask is outside its tolerances: {off_px.mean():.2f} px off the pixels on average "
        f"(limit {WELL_ALIGNED_PX:.2f}), with {pose.blur_px:.2f} px of blur. Expect about "
        f"{loss:.1f} times the depth error (MAE) of an aligned rig"
        f"{', and no less than with no mask' if loss >= _NO_MASK_LOSS else ''}. "
        f"To fix it, {', '.join(remedies)}; then calibrate again."
    )


def _is_lit(amplitude: np.ndarray) -> bool:
    return bool(np.mean(amplitude[::4, ::4] > 0) > 0.1)


def warn_if_masked(amplitude: np.ndarray) -> bool:
    """For a stream with no registration. Returns whether this image was enough to tell."""
    if min(amplitude.shape) < _MIN_SIDE_PX:
        return True
    if not _is_lit(amplitude):
        return False
    top, left = (max(0, side - _SEARCH_SIDE_PX) // 2 for side in amplitude.shape)
    middle = np.ascontiguousarray(
        amplitude[top : top + _SEARCH_SIDE_PX, left : left + _SEARCH_SIDE_PX]
    )
    field = FlatField.measure(middle, load_mask())
    contrast = field.contrast
    likeness = min(np.mean(each[1:] * each[:-1]) for each in (contrast, contrast.T))
    is_sharp = likeness < _MOST_LIKENESS * np.mean(contrast * contrast)
    if is_sharp and search.count_peaks(search.whitened_spectrum(field)) >= _MIN_HARMONICS:
        warn(
            "The amplitude shows a mask's repeating pattern, or a print as fine. There is no "
            "registration, so it is refined as a plain camera's. For a mask, run `calibrate`, and "
            "pass its file to `masktof-cam capture --calibration` or to the command that refines."
        )
    return True


class DriftWatch:
    """Refits the pose from the scene now and then, on a thread of its own."""

    def __init__(self, registration: Registration, mask: Mask, shape: tuple[int, int]) -> None:
        self._registration, self._mask, self._shape = registration, mask, shape
        self._outside = registration.outside_mask(shape)
        throughput = mask.cells.sum(axis=(0, 1))
        self._is_possible = (
            min(shape) >= _MIN_SIDE_PX and throughput.std() > 0.02 * throughput.mean()
        )
        self._images: queue.Queue[np.ndarray | None] = queue.Queue()
        self._frames_to_wait, self._is_busy = 0, False
        self._doubts, self._told_px = 0, 0.0
        self._thread = threading.Thread(target=self._keep_checking, name="drift", daemon=True)
        self._thread.start()

    def __call__(self, frame: Frame) -> None:
        self._frames_to_wait -= 1
        if (
            self._is_possible
            and self._frames_to_wait <= 0
            and not self._is_busy
            and frame.amplitude is not None
        ):
            self._is_busy = True
            self._images.put(frame.amplitude)

    def _keep_checking(self) -> None:
        while (amplitude := self._images.get()) is not None:
            if _is_lit(amplitude):
                image = amplitude.astype(np.float32)
                self._judge(follow_pose(image, self._mask, self._registration.pose, self._outside))
            # One odd frame proves nothing, so a doubt is checked again at once.
            self._frames_to_wait = 0 if self._doubts == 1 else _FRAMES_BETWEEN_CHECKS
            self._is_busy = False

    def _judge(self, found: Pose | None) -> None:
        registered, tile_px = self._registration.pose, self._mask.tile_px
        moved_px = np.inf if found is None else drift_px(registered, found, self._shape, tile_px)
        if moved_px <= MAX_DRIFT_PX:
            self._doubts, self._told_px = 0, 0.0
            return
        self._doubts += 1
        if self._doubts < 2 or moved_px <= 2 * self._told_px:
            return
        self._told_px = moved_px
        if found is None:
            warn(
                "The mask's pattern is not where its registration says: the rig has drifted far, "
                "or there is no mask. Run `calibrate --check`."
            )
        else:
            warn(
                f"The mask has drifted by up to {moved_px:.2f} px from its registration "
                f"(limit {MAX_DRIFT_PX:.2f}). Calibrate again."
            )

    def close(self) -> None:
        self._images.put(None)
        self._thread.join()
