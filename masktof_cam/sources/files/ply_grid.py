"""Puts the unorganised points that ArenaView and the Arena SDK save back on their pixels."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from masktof_cam.errors import MaskTofError, warn
from masktof_cam.formats.helios import UNSIGNED_OFFSET_MM
from masktof_cam.formats.ply import read_vertices
from masktof_cam.frame import MAX_DEPTH_MM, Frame, check_image_size
from masktof_cam.optics.lens_fit import MIN_POINTS, Lens, fit_to_raster, lands_on_pixels

HELIOS_SIZE = (640, 480)
#: Nearer points are the camera's junk; no Helios mode measures there.
_JUNK_BELOW_MM = 100.0
#: An invalid pixel, where the SDK's writer was told to keep them: count 65535 of 0.25 mm.
_INVALID_MM = 16383.75
_INTENSITY_NAMES = ("intensity", "scalar_intensity", "amplitude")


def read_points(path: Path, mm_per_unit: float | None) -> tuple[np.ndarray, np.ndarray | None]:
    """3 x N centred points in millimetres without the junk, and their intensity, if any."""
    vertices, comments = read_vertices(path)
    with np.errstate(invalid="ignore"):  # a signalling NaN in the file
        points = np.stack([vertices[axis].astype(np.float64) for axis in "xyz"])
    present = np.isfinite(points).all(axis=0) & (points[2] != _INVALID_MM)
    if mm_per_unit is None:
        if "units m" in comments:
            mm_per_unit = 1000.0
        elif (
            "units mm" in comments or not present.any() or points[2, present].max() > _JUNK_BELOW_MM
        ):
            mm_per_unit = 1.0
        else:
            raise MaskTofError(f"{path} does not state its units. Pass --depth-units m or mm.")
    points *= mm_per_unit
    usable = present & (points[2] >= _JUNK_BELOW_MM) & (points[2] < MAX_DEPTH_MM)
    if junk := int((present & ~usable).sum()):
        warn(
            f"{path.name}: left out {junk} junk points nearer than {_JUNK_BELOW_MM:g} mm or "
            "out of range."
        )
    points = points[:, usable]
    for axis in points[:2] if usable.any() else ():
        if np.median(np.abs(axis - UNSIGNED_OFFSET_MM)) < np.median(np.abs(axis)):
            axis -= UNSIGNED_OFFSET_MM
    return points, _intensity(vertices[usable])


def _intensity(vertices: np.ndarray) -> np.ndarray | None:
    names = {name.lower(): name for name in vertices.dtype.names or ()}
    values = next((vertices[names[name]] for name in _INTENSITY_NAMES if name in names), None)
    if values is None and {"red", "green", "blue"} <= names.keys():
        red, green, blue = (vertices[names[name]] for name in ("red", "green", "blue"))
        # Anything but grey is a depth palette, which says nothing about the light.
        values = red if np.array_equal(red, green) and np.array_equal(red, blue) else None
    return values if values is not None and values.any() else None


def recover_lens(
    path: Path, points_mm: np.ndarray, size: tuple[int, int] | None
) -> tuple[Lens, tuple[int, int]]:
    """The lens and the image size: a Helios's, unless `size` is given or the points need more."""
    try:
        lens = fit_to_raster(points_mm)
        if not lands_on_pixels(lens, points_mm):
            raise MaskTofError("no lens puts its points on a pixel grid")
    except (MaskTofError, np.linalg.LinAlgError) as error:
        raise MaskTofError(
            f"Cannot recover the pixels of {path}: {error}. Use the file as the camera saved it, "
            "or pass --intrinsics."
        ) from error
    pixels = np.rint(lens.project(points_mm[:, points_mm[2] >= np.percentile(points_mm[2], 20)]))
    low, high = np.percentile(pixels, [0.005, 99.995], axis=1).round()
    needed = high - low + 1
    if size is None:
        size = (
            HELIOS_SIZE
            if (needed <= np.add(HELIOS_SIZE, 2)).all()
            else (int(needed[0]), int(needed[1]))
        )
    check_image_size(*size, path)
    # Put the optical axis as near the image's centre as the outermost points allow.
    axis = np.array([lens.intrinsics.cx, lens.intrinsics.cy])
    shift = np.clip(np.rint(np.subtract(size, 1) / 2 - axis), -low, np.subtract(size, 1) - high)
    cx, cy = (float(value) for value in axis + shift)
    return Lens(dataclasses.replace(lens.intrinsics, cx=cx, cy=cy), lens.centre_z_mm), size


def fits(lens: Lens, size: tuple[int, int], points_mm: np.ndarray) -> bool:
    """Whether a lens found for another file serves this one, so that both share a grid."""
    if points_mm.shape[1] < MIN_POINTS:
        return True
    pixels = np.rint(lens.project(points_mm))
    is_inside = ((pixels >= 0) & (pixels < np.array(size)[:, None])).all(axis=0)
    return bool(is_inside.mean() > 0.999) and lands_on_pixels(lens, points_mm)


def _pixel_indices(positions: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """Each point's flat pixel index, or -1.

    Close up, rounding to 0.25 mm moves a point by half a pixel, so it can land on another's.
    The points around it in the file then show where it belongs.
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
    for column_step, row_step in ((0, 0), (1, 0), (0, 1), (1, 1)):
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


def organise(
    path: Path,
    points_mm: np.ndarray,
    intensity: np.ndarray | None,
    lens: Lens,
    size: tuple[int, int],
) -> Frame:
    indices = _pixel_indices(lens.project(points_mm), size)
    placed = indices >= 0
    if lost := int((~placed).sum()):
        warn(
            f"{path.name}: {lost} of {len(indices)} points found no pixel of their own and "
            "are left out."
        )
    planes = np.zeros((4, size[1] * size[0]), np.float32)
    planes[:3, indices[placed]] = points_mm[:, placed]
    if intensity is not None:
        planes[3, indices[placed]] = np.fmax(np.nan_to_num(intensity[placed], posinf=0), 0)
    images = planes.reshape(4, size[1], size[0])
    return Frame(images[2], None if intensity is None else images[3], xy_mm=images[:2])
