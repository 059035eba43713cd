"""Finds the shares of glare that leave the backdrop flat in every view."""

from __future__ import annotations

import dataclasses
import itertools
from typing import NamedTuple, Sequence

import cv2
import numpy as np

from masktof_cam.errors import MaskTofError
from masktof_cam.optics.glare import MOST_SHARE, WIDTHS_PX, Glare
from masktof_cam.optics.phases import radians_per_mm
from masktof_cam.registration.glare_view import GlareView, fitted_surface, heights_mm

_ROUNDS = 8
#: A miss counts ever less beyond this share of the depth.
_OUTLYING_SHARE = 0.002
#: The halo is read in rings around the box.
_RINGS_PX = (2.5, 4, 6, 9, 13, 18, 25)
#: Below this share of the depth, a halo cannot be told from an uneven floor.
_NO_HALO_SHARE = 0.001
_MOST_LEFT = 0.7
_NONE = np.zeros(len(WIDTHS_PX))


class Halo(NamedTuple):
    """The backdrop's distance from its own surface, within 25 px of the box."""

    before_mm: float
    after_mm: float


class GlareFit(NamedTuple):
    glare: Glare
    halos: list[Halo]  # of each view
    #: The same, each with a fit to the other views alone. Empty if there is one view, or no glare.
    checks: list[Halo]


class _Backdrop:
    """A view's chosen pixels, and each width's glare over their own phasors."""

    def __init__(self, view: GlareView, blank: Glare) -> None:
        self._view, self._per_mm = view, radians_per_mm(blank.frequency_hz)
        self.depths_mm = view.depth_mm.ravel()[view.pixels].astype(float)
        self._terms = view.terms.reshape(-1, 6)[view.pixels]
        light = cv2.medianBlur(view.amplitude, 3) * (view.depth_mm > 0)
        parts = list(cv2.polarToCart(light, view.depth_mm * np.float32(self._per_mm)))

        def phasors(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
            return (real + 1j * imaginary).ravel()

        alone = (dataclasses.replace(blank, shares=tuple(row)) for row in np.eye(len(WIDTHS_PX)))
        glares = [phasors(*each.scattered(parts, view.depth_mm > 0)) for each in alone]
        self._all_ratios = np.stack(glares, 1) / (phasors(*parts)[:, None] + 1e-12)
        self._ratios = self._all_ratios[view.pixels]
        # Far pixels are many, and say little.
        self._weights = view.from_box_px**-0.5

    def _misses_mm(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the best surface, and each one's weight."""
        depths_mm = self.depths_mm + np.angle(1 - self._ratios @ shares) / self._per_mm
        weights, scale_mm = self._weights, _OUTLYING_SHARE * np.median(depths_mm)
        for _ in range(3):
            surface = fitted_surface(self._terms, depths_mm, weights)
            misses_mm = depths_mm - 1 / np.maximum(self._terms @ surface, 1e-6)
            outlying = np.square(misses_mm * self._weights * 3 / scale_mm)
            weights = self._weights * (1 + outlying) ** -0.25
        return misses_mm, weights

    def linearised(self, shares: np.ndarray) -> np.ndarray:
        """Weighted rows: the slope by each share, and the target, less any surface's part."""
        misses_mm, weights = self._misses_mm(shares)
        left = 1 - self._ratios @ shares
        slopes_mm = -(self._ratios / left[:, None]).imag / self._per_mm
        rows = np.c_[slopes_mm, slopes_mm @ shares - misses_mm] * weights[:, None]
        surfaces = self._terms * (np.square(self.depths_mm) * weights)[:, None]
        return rows - surfaces @ np.linalg.lstsq(surfaces, rows, rcond=None)[0]

    def halo_mm(self, shares: np.ndarray) -> float:
        """A dent counts as much as a rise."""
        view, turns = self._view, np.angle(1 - self._all_ratios @ shares.astype(np.float32))
        depth_mm = view.depth_mm + turns.reshape(view.depth_mm.shape) / self._per_mm
        own_mm = heights_mm(view, depth_mm).ravel()[view.pixels]
        rings = np.digitize(view.from_box_px, _RINGS_PX)
        present = np.unique(rings[(rings > 0) & (rings < len(_RINGS_PX))])
        return float(np.mean([abs(np.median(own_mm[rings == n])) for n in present] or 0))


def _not_negative(slopes: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Least squares with no factor below 0. There are so few that every choice can be tried."""
    trials = [_NONE]
    for is_used in map(np.array, itertools.product((True, False), repeat=len(_NONE))):
        trials.append(_NONE.copy())
        if is_used.any():
            trials[-1][is_used] = np.linalg.lstsq(slopes[:, is_used], target, rcond=None)[0]
    allowed = (np.clip(trial, 0, MOST_SHARE) for trial in trials)
    return min(allowed, key=lambda trial: float(np.square(slopes @ trial - target).sum()))


def _shares(backdrops: Sequence[_Backdrop]) -> np.ndarray:
    shares = _NONE
    for _ in range(_ROUNDS):
        rows = np.vstack([each.linearised(shares) for each in backdrops])
        reduced = np.asarray(np.linalg.qr(rows, "r"))
        shares = _not_negative(reduced[:, :-1], reduced[:, -1])
    return shares


def fit_glare(views: Sequence[GlareView], blank: Glare) -> GlareFit:
    """`blank` describes the camera."""
    backdrops = [_Backdrop(view, blank) for view in views]
    before_mm = [each.halo_mm(_NONE) for each in backdrops]
    if all(mm < _NO_HALO_SHARE * np.median(b.depths_mm) for mm, b in zip(before_mm, backdrops)):
        return GlareFit(blank, [Halo(mm, mm) for mm in before_mm], [])
    shares = _shares(backdrops)
    halos = [Halo(mm, each.halo_mm(shares)) for mm, each in zip(before_mm, backdrops)]
    checks = [
        Halo(mm, each.halo_mm(_shares([other for other in backdrops if other is not each])))
        for mm, each in zip(before_mm, backdrops)
        if len(backdrops) > 1
    ]
    for judged, where in ((halos, "the views"), (checks, "views that were left out of it")):
        before, after = np.mean(judged or [Halo(1, 0)], 0)
        if after > _MOST_LEFT * before:
            raise MaskTofError(
                f"The fit does not help: in {where}, the halo goes from {before:.1f} to "
                f"{after:.1f} mm. The backdrop may be uneven, or lit by the box. Take other views."
            )
    before, after = np.mean(checks or halos, 0).tolist()
    figures = {"views": len(views), "halo_before_mm": before, "halo_after_mm": after}
    glare = dataclasses.replace(blank, shares=tuple(shares.round(6).tolist()), fit=figures)
    return GlareFit(glare, halos, checks)
