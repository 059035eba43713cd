"""Finds a camera's lens from the points that it reported, with or without their pixels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable, Sequence

import numpy as np

from masktof_cam.errors import MaskTofError
from masktof_cam.optics.lens import Intrinsics, Rays, distort

# The parameters, in order: fx, fy, cx, cy, k1, k2, p1, p2, k3, the optical centre's z in mm.
_FX, _FY, _CX, _CY, _CENTRE_Z = 0, 1, 2, 3, 9
#: How far each parameter may plausibly move; keeps those that a scene cannot show in place.
_FREEDOM = np.array([300, 300, 1000, 1000, 1, 1, 0.02, 0.02, 1, 50])
_MAX_CENTRE_MM = 40.0
_SAMPLE_POINTS = 12_000
MIN_POINTS = 200


@dataclass(frozen=True)
class Lens:
    intrinsics: Intrinsics
    centre_z_mm: float = 0.0

    def project(self, points_mm: np.ndarray) -> np.ndarray:
        """2 x N columns and rows of 3 x N points."""
        slope_x, slope_y = points_mm[:2] / (points_mm[2] - self.centre_z_mm)
        return self.intrinsics.project(slope_x, slope_y)

    def rays(self, width: int, height: int) -> Rays:
        return self.intrinsics.rays(width, height, self.centre_z_mm)


@dataclass(frozen=True, eq=False)
class RayTable:
    """A lens that is known only by each pixel's ray."""

    table: Rays
    has_ray: np.ndarray
    intrinsics = None
    centre_z_mm = 0.0

    def rays(self, _width: int, _height: int) -> Rays:
        return self.table


def _lens(parameters: np.ndarray) -> Lens:
    fx, fy, cx, cy, *terms, centre_z_mm = (float(value) for value in parameters)
    return Lens(Intrinsics(fx, fy, cx, cy, tuple(terms)), centre_z_mm)


def _project(parameters: np.ndarray, points_mm: np.ndarray) -> np.ndarray:
    slope_x, slope_y = points_mm[:2] / (points_mm[2] - parameters[_CENTRE_Z])
    return (
        distort(slope_x, slope_y, tuple(parameters[4:9])) * parameters[:2, None]
        + parameters[2:4, None]
    )


def _solve(
    residuals: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    free: Sequence[int],
    steps: int,
) -> np.ndarray:
    """Gauss-Newton with Cauchy weights, on residuals that are already in standard deviations."""
    parameters, free = start.copy(), list(free)
    for _ in range(steps if free else 0):
        error = residuals(parameters).ravel()
        nudges = np.diag(_FREEDOM * 1e-6)[free]
        jacobian = np.stack(
            [(residuals(parameters + nudge).ravel() - error) / 1e-6 for nudge in nudges]
        )
        scale = max(1.0, 3 * float(np.median(np.abs(error))))
        weighted = jacobian / (1 + np.square(error / scale))
        normal = weighted @ jacobian.T
        move = np.linalg.solve(
            normal + np.eye(len(free)) * (1 + 1e-9 * normal.max()), weighted @ error
        )
        parameters[free] -= move * _FREEDOM[free]
        if abs(parameters[_CENTRE_Z]) > _MAX_CENTRE_MM:
            # Facing a flat wall, the centre trades freely against the focal length.
            return _solve(residuals, start, [n for n in free if n != _CENTRE_Z], steps)
    return parameters


def _sample(count: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(count)[:_SAMPLE_POINTS]


def _spread_px(points_mm: np.ndarray, focal_px: float) -> np.ndarray:
    """How far rounding moves a point in the image: to a Helios's 0.25 mm, or to whole mm."""
    some_mm = points_mm[:, :MIN_POINTS]
    step_mm = 1 if np.abs(some_mm - np.rint(some_mm)).max(initial=0) < 0.01 else 0.25
    return 0.005 + 0.32 * step_mm * focal_px / points_mm[2]


def _solve_for_pixels(
    points_mm: np.ndarray, pixels: np.ndarray, start: np.ndarray, free: Sequence[int], steps: int
) -> np.ndarray:
    spread = _spread_px(points_mm, start[_FX])
    return _solve(lambda trial: (_project(trial, points_mm) - pixels) / spread, start, free, steps)


def _fit_centre(known: Intrinsics, points_mm: np.ndarray, pixels: np.ndarray) -> Lens | None:
    """For a lens with more terms than the parameters here."""
    spread = _spread_px(points_mm, known.fx)

    def residuals(trial: np.ndarray) -> np.ndarray:
        return (Lens(known, trial[_CENTRE_Z]).project(points_mm) - pixels) / spread

    fitted = _solve(residuals, np.zeros(len(_FREEDOM)), [_CENTRE_Z], 8)
    return (
        Lens(known, float(fitted[_CENTRE_Z])) if np.median(np.abs(residuals(fitted))) < 5 else None
    )


def fit_to_pixels(
    points_mm: np.ndarray, pixels: np.ndarray, known: Intrinsics | None = None
) -> Lens | None:
    """The lens that puts 3 x N points on their 2 x N pixels, or None if they cannot show one.

    With `known` intrinsics, only the optical centre is fitted.
    """
    if points_mm.shape[1] < MIN_POINTS:
        return None
    chosen = _sample(points_mm.shape[1])
    points_mm, pixels = points_mm[:, chosen].astype(np.float64), pixels[:, chosen]
    start = np.zeros(len(_FREEDOM))
    if known is not None and (len(known.distortion) > 5 or known.is_fisheye):
        return _fit_centre(known, points_mm, pixels)
    if known is not None:
        start[: 4 + len(known.distortion)] = (
            known.fx,
            known.fy,
            known.cx,
            known.cy,
            *known.distortion,
        )
        free: Sequence[int] = [_CENTRE_Z]
    else:
        for axis, slope in enumerate(points_mm[:2] / points_mm[2]):
            design = np.stack([slope, np.ones_like(slope)], axis=1)
            start[[_FX + axis, _CX + axis]] = np.linalg.lstsq(design, pixels[axis], rcond=None)[0]
        free = range(len(start))
    if not (start[:2] > 1).all():
        return None
    spread = _spread_px(points_mm, start[_FX])
    fitted = _solve_for_pixels(points_mm, pixels, start, free, 8)
    is_close = np.median(np.abs(_project(fitted, points_mm) - pixels) / spread) < 5
    return _lens(fitted) if is_close else None


def _pixel_pitch(points_mm: np.ndarray) -> float:
    """The usual change of x / z from a pixel to the next, however many holes lie between."""
    steps = np.diff(points_mm[0] / points_mm[2])
    if np.mean(steps > 0) < 0.7:
        raise MaskTofError("its points are not in raster order")
    pitch = float(np.percentile(steps[steps > 0], 25, method="lower"))
    for _ in range(8):
        pitch = float(steps[np.abs(steps - pitch) <= pitch / 2].mean())
    return pitch


def _fit_pairs(parameters: np.ndarray, points_mm: np.ndarray, apart: int) -> np.ndarray:
    """Fit to points that are `apart` in the file, and so a whole number of pixels along a row."""
    positions = _project(parameters, points_mm)
    across, down = positions[:, apart:] - positions[:, :-apart]
    whole = np.rint(across)
    starts = np.flatnonzero((np.abs(down) < 0.6) & (whole >= apart) & (whole <= 2 * apart - 1))
    if len(starts) < MIN_POINTS:
        return parameters
    starts = starts[_sample(len(starts))]
    left, right = points_mm[:, starts], points_mm[:, starts + apart]
    wanted = np.stack([whole[starts], np.zeros(len(starts))])
    spread = np.hypot(*(_spread_px(end, parameters[_FX]) for end in (left, right)))

    def residuals(trial: np.ndarray) -> np.ndarray:
        return (_project(trial, right) - _project(trial, left) - wanted) / spread

    parameters = _solve(residuals, parameters, [_FX, *range(4, 10)], 2)
    parameters[_FY] = parameters[_FX]
    return parameters


def _fit_steps_along_rows(points_mm: np.ndarray) -> np.ndarray:
    parameters = np.zeros(len(_FREEDOM))
    parameters[[_FX, _FY]] = 1 / _pixel_pitch(points_mm)
    # Pairs far apart suffer least from rounding, but need a good lens to count the pixels between.
    for apart in (1, 1, 2, 2, 3, 3, 5, 5, 9, 9, 16, 32):
        parameters = _fit_pairs(parameters, points_mm, apart)
    return parameters


def _coherence(positions_px: np.ndarray) -> np.ndarray:
    """Length 1 if all positions share a fractional part, which is then its angle."""
    return np.exp(2j * np.pi * positions_px).mean(axis=-1)


def fit_to_raster(points_mm: np.ndarray) -> Lens:
    """A lens that puts points on whole pixels, from their raster order alone.

    The principal point is right only up to whole pixels.
    """
    if points_mm.shape[1] < MIN_POINTS:
        raise MaskTofError(f"it has under {MIN_POINTS} usable points")
    parameters = _fit_steps_along_rows(points_mm)
    sample = points_mm[:, _sample(points_mm.shape[1])]
    sample = sample[:, sample[2] >= np.percentile(sample[2], 25)]  # far points are the precise ones
    columns, rows = _project(parameters, sample)
    # Lock on in a dense patch, where the lens need not be exact, and grow from there.
    distances = np.hypot(columns - columns[:40, None], rows - rows[:40, None])
    from_seed = distances[np.argmin(np.partition(distances, MIN_POINTS // 2)[:, MIN_POINTS // 2])]
    reach_px = max(40.0, float(np.partition(from_seed, MIN_POINTS // 2)[MIN_POINTS // 2]))
    stretches = np.arange(0.8, 1.25, 0.05 / reach_px)
    near_seed = from_seed <= reach_px
    for focal, positions in ((_FX, columns), (_FY, rows)):
        locks = np.abs(_coherence(stretches[:, None] * positions[near_seed][:500]))
        parameters[focal] *= stretches[np.argmax(locks)]
    parameters[[_CX, _CY]] = -np.angle(_coherence(_project(parameters, sample[:, near_seed]))) / (
        2 * np.pi
    )
    while True:
        inside = sample[:, from_seed <= reach_px]
        is_everything = reach_px >= from_seed.max()
        free = range(len(parameters)) if reach_px > 100 or is_everything else [_FX, _FY, _CX, _CY]
        for _ in range(3 if is_everything else 1):
            pixels = np.rint(_project(parameters, inside))
            parameters = _solve_for_pixels(inside, pixels, parameters, free, 2)
        if is_everything:
            return _lens(parameters)
        reach_px *= 1.4


def lands_on_pixels(lens: Lens, points_mm: np.ndarray) -> bool:
    """Whether nearly all of the farther points are within their rounding of a pixel's centre."""
    sample = points_mm[:, _sample(points_mm.shape[1])]
    sample = sample[:, sample[2] >= np.median(sample[2])]
    positions = lens.project(sample)
    allowed_px = np.minimum(0.1 + 2 * _spread_px(sample, lens.intrinsics.fx), 0.42)
    return bool((np.abs(positions - np.rint(positions)) < allowed_px).all(axis=0).mean() > 0.9)


def inverse_distortion(lens: Intrinsics, width: int, height: int) -> Intrinsics:
    """OpenCV's rational model, for a lens whose radial terms take distortion away."""
    corner = np.hypot(
        max(lens.cx, width - lens.cx) / lens.fx, max(lens.cy, height - lens.cy) / lens.fy
    )
    seen = np.linspace(1e-3, corner, 200)
    true = distort(seen, 0 * seen, lens.distortion)[0]
    powers, ratio = np.square(true)[:, None] ** [1, 2, 3], seen / true
    terms = np.linalg.lstsq(np.c_[powers, -ratio[:, None] * powers], ratio - 1, rcond=1e-9)[0]
    k1, k2, *others = terms.tolist()
    return Intrinsics(lens.fx, lens.fy, lens.cx, lens.cy, (k1, k2, 0.0, 0.0, *others))
