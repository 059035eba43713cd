"""Puts a list of points in raster order, such as ArenaView saves, back on their pixels."""

from __future__ import annotations

import dataclasses
import itertools
import math

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from masktof_cam.errors import MaskTofError
from masktof_cam.frame import MAX_SIDE_PX, check_image_size
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.optics.lens_fit import MIN_POINTS, Lens, fit_to_raster, lands_on_pixels

HELIOS_SIZE = (640, 480)
_MAX_TAKES = 64
_LEAST_VGA_FOCAL_PX = 300


def _lens_of_raster(points_mm: np.ndarray) -> Lens:
    """The file may run along rows or along columns, in either direction."""
    with np.errstate(invalid="ignore"):
        steps = np.diff(points_mm[:2] / points_mm[2], axis=1)
    # Along the fast axis nearly every step has one sign; along the slow one most are 0 or noise.
    progress = np.median(steps, axis=1) if steps.size else np.zeros(2)
    is_by_column = abs(progress[1]) > abs(progress[0])
    ordered = points_mm[[1, 0, 2]] if is_by_column else points_mm
    lens = fit_to_raster(ordered[:, :: -1 if progress[int(is_by_column)] < 0 else 1])
    if not is_by_column:
        return lens
    found = lens.intrinsics
    k1, k2, p1, p2, k3 = found.distortion
    return Lens(
        Intrinsics(found.fy, found.fx, found.cy, found.cx, (k1, k2, p2, p1, k3)), lens.centre_z_mm
    )


def recover_lens(
    origin: str, points_mm: np.ndarray, size: tuple[int, int] | None, may_be_small: bool
) -> tuple[Lens, tuple[int, int]]:
    """The lens and the image size: a Helios's, unless `size` is given or the points need more.

    If the image `may_be_small` and its lens is far too short for that size, it just holds them.
    """
    try:
        lens = _lens_of_raster(points_mm)
        if not lands_on_pixels(lens, points_mm):
            raise MaskTofError("no lens puts its points on a pixel grid")
    except (MaskTofError, np.linalg.LinAlgError) as error:
        raise MaskTofError(
            f"Cannot recover the pixels of {origin}: {error}. Use the cloud as the camera gave it, "
            "or pass --intrinsics."
        ) from error
    pixels = np.rint(lens.project(points_mm[:, points_mm[2] >= np.percentile(points_mm[2], 20)]))
    low, high = np.percentile(pixels, [0.005, 99.995], axis=1).round()
    if (high - low + 1 > np.add(HELIOS_SIZE, 2)).any():  # no Helios, so its near points count too
        pixels = np.rint(lens.project(points_mm))
        low, high = pixels.min(1), pixels.max(1)
    needed = high - low + 1
    if size is None:
        is_small = may_be_small and lens.intrinsics.fx < _LEAST_VGA_FOCAL_PX
        is_helios = (needed <= np.add(HELIOS_SIZE, 2)).all() and not is_small
        size = HELIOS_SIZE if is_helios else (int(needed[0]), int(needed[1]))
    check_image_size(*size, origin)
    # Put the optical axis as near the image's centre as the outermost points allow.
    axis = np.array([lens.intrinsics.cx, lens.intrinsics.cy])
    shift = np.clip(np.rint(np.subtract(size, 1) / 2 - axis), -low, np.subtract(size, 1) - high)
    cx, cy = (float(value) for value in axis + shift)
    return Lens(dataclasses.replace(lens.intrinsics, cx=cx, cy=cy), lens.centre_z_mm), size


def size_for(lens: Lens, points_mm: np.ndarray) -> tuple[int, int]:
    """A Helios's, unless the lens's centre or the points show that the image is larger."""
    centre = np.array([lens.intrinsics.cx, lens.intrinsics.cy])
    reach = np.percentile(lens.project(points_mm), 99.9, axis=1) if points_mm.size else centre
    if (np.maximum(reach, 1.8 * centre) < np.add(HELIOS_SIZE, 1)).all():
        return HELIOS_SIZE
    width, height = np.minimum(np.rint(np.maximum(reach, 2 * centre)) + 1, MAX_SIDE_PX)
    return int(width), int(height)


def takes(positions_px: np.ndarray) -> list[slice]:
    """A merged file runs through the image more than once."""
    count = positions_px.shape[1]
    if count < 2 * MIN_POINTS:
        return [slice(0, count)]
    slow = positions_px[np.abs(np.median(np.diff(positions_px, axis=1), axis=1)).argmin()]
    slow = cv2.medianBlur(slow.astype(np.float32)[None], 5)[0]
    steps = slow[MIN_POINTS:] - slow[:-MIN_POINTS]
    direction = np.sign(np.sum(np.sign(steps[np.abs(steps) > 0.5])))
    restarts = 1 + np.flatnonzero(np.diff(slow) * direction < -max(3, 0.2 * float(np.ptp(slow))))
    ends = [0, *restarts.tolist(), count]
    if len(restarts) >= _MAX_TAKES or min(np.diff(ends)) < MIN_POINTS:
        return [slice(0, count)]
    return [slice(start, end) for start, end in zip(ends, ends[1:])]


def fits(lens: Lens, size: tuple[int, int], points_mm: np.ndarray) -> bool:
    """Whether a lens found for another file serves this one, so that both share a grid."""
    if points_mm.shape[1] < MIN_POINTS:
        return True
    pixels = np.rint(lens.project(points_mm))
    is_inside = ((pixels >= 0) & (pixels < np.array(size)[:, None])).all(axis=0)
    return bool(is_inside.mean() > 0.999) and lands_on_pixels(lens, points_mm)


def pixel_indices(positions: np.ndarray, size: tuple[int, int], reach_px: int = 0) -> np.ndarray:
    """Each point's flat pixel index, or -1.

    Close up, rounding to 0.25 mm moves a point by half a pixel, so it can land on another's.
    The points around it in the file then show where it belongs. One that is still left over takes
    any free pixel within `reach_px`.
    """
    width, height = size
    columns, rows = positions.copy()
    if len(rows) > 8:
        around = sliding_window_view(np.pad(positions, ((0, 0), (3, 3)), mode="edge"), 7, axis=1)
        along_row = around[0] - np.arange(-3, 4)
        for estimates, own in ((along_row, columns), (around[1], rows)):
            agree = (np.abs(along_row - positions[0, :, None]) < 0.95) & (
                np.abs(around[1] - positions[1, :, None]) < 0.95
            )
            is_unsure = np.abs(own - np.rint(own)) > 0.3
            own[is_unsure] = ((estimates * agree).sum(1) / np.maximum(agree.sum(1), 1))[is_unsure]
    indices = np.full(len(rows), -1)
    taken = np.zeros(width * height, bool)
    further = sorted(
        itertools.product(range(-reach_px, reach_px + 1), repeat=2),
        key=lambda step: math.hypot(*step),
    )
    for column_step, row_step in ((0, 0), (1, 0), (0, 1), (1, 1), *further[1:]):
        waiting = np.flatnonzero(indices < 0)
        column, row = (
            np.rint(axis[waiting]) + step * np.sign(axis[waiting] - np.rint(axis[waiting]))
            for axis, step in ((columns, column_step), (rows, row_step))
        )
        is_inside = (column >= 0) & (column < width) & (row >= 0) & (row < height)
        waiting, wanted = waiting[is_inside], (row * width + column)[is_inside].astype(np.intp)
        is_free = ~taken[wanted]
        wanted, first = np.unique(wanted[is_free], return_index=True)
        indices[waiting[is_free][first]], taken[wanted] = wanted, True
    return indices
