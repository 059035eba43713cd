"""Clouds that still have their pixel grid, from a file or a ROS topic."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from masktof_cam.errors import MaskTofError
from masktof_cam.frame import OPTICAL_AXES, Frame
from masktof_cam.optics.axes import plausible_axes, to_optical
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.optics.lens_fit import Lens, fit_to_pixels
from masktof_cam.sources.depth_values import DepthCleaner, clean_amplitude

_INTENSITY_NAMES = ("intensity", "scalar_intensity", "amplitude", "intensities", "i")
_SAMPLE_POINTS = 3000


class Loaded(NamedTuple):
    frame: Frame
    lens: Lens | None
    axes: tuple[str, ...] = OPTICAL_AXES


def intensity_and_color(points: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
    """From a structured array of any shape."""
    names = {name.lower(): name for name in points.dtype.names or ()}
    color = None
    for channels in (("red", "green", "blue"), ("r", "g", "b")):
        if set(channels) <= names.keys():
            color = np.stack([points[names[name]] for name in channels], -1)
            top = float(np.nanmax(color, initial=0))
            scale = 255 if color.dtype.kind == "f" and top <= 1 else 1 / 257 if top > 255 else 1
            color = np.clip(
                np.rint(np.nan_to_num(color.astype(np.float32)) * scale), 0, 255
            ).astype(np.uint8)
    for packed in names.keys() & {"rgb", "rgba"}:
        if points.dtype[names[packed]].itemsize == 4:
            order = points.dtype[names[packed]].str[0]
            word = points[names[packed]].view(order + "u4")
            color = np.stack([word >> shift for shift in (16, 8, 0)], -1).astype(np.uint8)
    values = next((points[names[name]] for name in _INTENSITY_NAMES if name in names), None)
    # Anything but grey is a palette or another camera's picture, and says nothing of the light.
    if values is None and color is not None and (color == color[..., :1]).all():
        values = points[names["red"]] if "red" in names else color[..., 0]
    is_usable = values is not None and values.shape == points.shape and values.any()
    return (values if is_usable else None), color


def _grid_misfit(optical: np.ndarray, pixels: np.ndarray) -> float:
    """How badly the points' directions follow their pixels, as a share of their spread."""
    slopes = (optical[:2] / np.where(optical[2] > 0, optical[2], np.inf)).T
    design = np.c_[pixels.T, np.ones(len(slopes))]
    misfit = slopes - design @ np.linalg.lstsq(design, slopes, rcond=None)[0]
    return float((np.median(np.abs(misfit), 0) / (slopes.std(0) + 1e-9)).max())


class OrganisedClouds:
    """For one input. Its first cloud with points settles the axes and the lens."""

    def __init__(self) -> None:
        self._clean = DepthCleaner()
        self._axes: tuple[str, ...] | None = None
        self._lens: Lens | None = None
        self._has_fitted = False

    def frame(
        self,
        xyz: np.ndarray,
        mm_per_unit: float,
        origin: object,
        amplitude: np.ndarray | None = None,
        color: np.ndarray | None = None,
        known: Intrinsics | None = None,
    ) -> Loaded:
        """From 3 x H x W coordinates."""
        with np.errstate(over="ignore", invalid="ignore"):
            xyz = xyz.astype(np.float32)
            xyz[:, ~np.isfinite(xyz.sum(0) * mm_per_unit)] = 0
        axes = self._axes = self._axes or self._find_axes(xyz, origin)
        optical = xyz if axes in (None, OPTICAL_AXES) else to_optical(xyz, axes or ())
        depth_mm = self._clean(optical[2], mm_per_unit, origin)
        xy_mm = optical[:2] * np.float32(mm_per_unit) * (depth_mm > 0)
        if not self._has_fitted and depth_mm.any():
            rows, columns = np.nonzero(depth_mm)
            points_mm = np.stack([*xy_mm[:, rows, columns], depth_mm[rows, columns]])
            self._lens = (
                Lens(known) if known else fit_to_pixels(points_mm, np.stack([columns, rows]))
            )
            self._has_fitted = True
        frame = Frame(depth_mm, clean_amplitude(amplitude), xy_mm=xy_mm, color=color)
        return Loaded(frame, self._lens, axes or OPTICAL_AXES)

    @staticmethod
    def _find_axes(xyz: np.ndarray, origin: object) -> tuple[str, ...] | None:
        pixels = np.stack(np.nonzero(xyz.any(0)))
        pixels = pixels[:, :: 1 + pixels.shape[1] // _SAMPLE_POINTS]
        points = xyz[:, pixels[0], pixels[1]].astype(np.float64)
        if pixels.shape[1] < 10:
            return None
        options = plausible_axes(points)
        misfits = [_grid_misfit(to_optical(points, axes), pixels) for axes in options]
        if not options or min(misfits) > 0.3:
            raise MaskTofError(
                f"The points in {origin} do not lie along the rays of a camera at their origin. "
                "They were moved, carry an offset, or are not x, y and z."
            )
        return next(axes for axes, misfit in zip(options, misfits) if misfit <= min(misfits) + 0.03)
