"""Fits the mask's pose to a flat field, or says why it cannot."""

from __future__ import annotations

import dataclasses
import math
from typing import Sequence

import cv2
import numpy as np

from masktof_cam.errors import warn
from masktof_cam.optics.lens import large_regions
from masktof_cam.optics.mask import Mask
from masktof_cam.optics.pose import Pose
from masktof_cam.optics.registration import Registration
from masktof_cam.registration import blind_spots, search
from masktof_cam.registration.flat_field import (
    FlatField,
    Prediction,
    RegistrationError,
    check_exposure,
    pixel_centres,
    window_px,
)

_SEED_REACH_PX = 48.0
_POINTS_PER_ROW = 200
_POINTS, _FINAL_POINTS = 12_000, 100_000
#: Difference steps for offset x and y, rotation, scale, blur and distortion: each about half a
#: cell.
_STEPS = np.array([0.04, 0.04, 0.008, 0.00014, 0.02, 0.0002])
_BLUR, _DISTORTION = 4, 5
_OUTLIER_MEDIANS = 6
_MIN_THROUGHPUT_VARIATION = 0.02
_MIN_EXPLAINED, _MIN_FOLLOWED = 0.02, 0.25
_MAX_UNEXPLAINED_PATTERN = 0.3
_MIN_LEAD = 0.03  # of the best pose over the next, as a share of what the best explains
_MAX_CORNER_SIGMA_PX = 0.1
_NEGLIGIBLE_DISTORTION_PX = 0.06


def _values(pose: Pose) -> np.ndarray:
    return np.array([*pose.offset_px, pose.rotation_deg, pose.scale, pose.blur_px, pose.distortion])


def _pose(values: np.ndarray, mirrored: bool) -> Pose:
    x, y, rotation_deg, scale, blur_px, distortion = (float(value) for value in values)
    return Pose((x, y), rotation_deg, scale, mirrored, distortion, min(max(blur_px, 0.0), 3.0))


@dataclasses.dataclass(frozen=True)
class _Match:
    pose: Pose
    gain: float  # measured over predicted contrast
    explained: float  # the share of the measured variance
    corner_sigma_px: float


class _Fitter:
    def __init__(self, field: FlatField, mask: Mask) -> None:
        self.field, self.prediction, self._mask = field, Prediction(mask), mask
        self._shape = field.contrast.shape
        self._order = np.random.default_rng(0).permutation(field.contrast.size)

    def around(self, seed_px: tuple[float, float], reach_px: float) -> np.ndarray:
        x, y = pixel_centres(self._shape)
        return (
            (np.abs(x - seed_px[0]) < reach_px)
            & (np.abs(y - seed_px[1]) < reach_px)
            & self.field.is_lit
        )

    def polish(
        self, pose: Pose, region: np.ndarray, steps: int, free: int, points: int = _POINTS
    ) -> _Match:
        """Gauss-Newton on the first `free` pose values, with Cauchy weights against dead pixels."""
        chosen = self._order[region.ravel()[self._order]][:points]
        chosen = chosen[: len(chosen) // _POINTS_PER_ROW * _POINTS_PER_ROW].reshape(
            -1, _POINTS_PER_ROW
        )
        if not chosen.size:
            return _Match(pose, 0, 0, math.inf)
        y, x = (index.astype(np.float32) + 0.5 for index in np.divmod(chosen, self._shape[1]))
        measured = self.field.contrast.ravel()[chosen.ravel()].astype(np.float64)

        def predict(values: np.ndarray) -> np.ndarray:
            return (
                self.prediction.at(_pose(values, pose.mirrored), x, y, self._shape)
                .ravel()
                .astype(np.float64)
            )

        values, weights = _values(pose), np.ones_like(measured)
        for step in range(steps + 1):
            predicted = predict(values)
            basis = np.stack([predicted, np.ones_like(predicted)])
            gain, bias = np.linalg.solve(
                (basis * weights) @ basis.T + 1e-9 * np.eye(2), (basis * weights) @ measured
            )
            residual = measured - gain * predicted - bias
            weights = 1 / (
                1 + np.square(residual / (_OUTLIER_MEDIANS * np.median(np.abs(residual)) + 0.01))
            )
            if step == steps:
                break
            slopes = [
                (predict(values + nudge) - predict(values - nudge)) * gain / 2
                for nudge in np.diag(_STEPS)[:free]
            ]
            jacobian = np.concatenate([slopes, basis])
            normal = (jacobian * weights) @ jacobian.T
            normal += np.eye(len(normal)) * (1e-7 * normal[:2, :2].trace() + 1e-9)
            # Holds still a value that the image does not show, and which noise would carry off.
            damping = np.eye(len(normal)) * (weights @ np.square(residual) / weights.sum())
            move = np.linalg.solve(normal + damping, (jacobian * weights) @ residual)[:free]
            move[_BLUR:_DISTORTION] = np.clip(move[_BLUR:_DISTORTION], -8, 8)
            values[:free] += np.clip(move, -40, 40) * _STEPS[:free]
            values[_BLUR], values[3] = (
                np.clip(values[_BLUR], 0.02, 3),
                np.clip(values[3], 0.8, 1.25),
            )
        unexplained = float(weights @ np.square(residual) / weights.sum())
        explained = float(gain * gain * predicted.var())
        corner_sigma_px = 0.05 * math.sqrt(unexplained * np.trace(np.linalg.inv(normal)[:4, :4]))
        return _Match(
            _pose(values, pose.mirrored),
            gain,
            (gain > 0) * explained / (explained + unexplained + 1e-12),
            corner_sigma_px,
        )

    def misfit(self, pose: Pose, region: np.ndarray) -> float:
        """The share of the contrast's variance that is left, with no robust weights.

        Those would take a mask's few open pixels for hot ones, wherever a pose puts them.
        """
        predicted, measured = self.prediction.image(pose, self._shape), self.field.contrast
        covariances = np.cov(predicted[region], measured[region])
        return 1 - max(covariances[0, 1], 0) ** 2 / (covariances[0, 0] * covariances[1, 1] + 1e-30)

    def centred(self, match: _Match, region: np.ndarray) -> _Match:
        """In the middle of any shifts that the image does not show."""
        residual = np.abs(
            self.field.contrast - match.gain * self.prediction.image(match.pose, self._shape)
        )
        clean = region & (residual < _OUTLIER_MEDIANS * np.median(residual[region]) + 0.01)
        pose, blind_px = blind_spots.centred(match.pose, lambda pose: self.misfit(pose, clean))
        if blind_px <= blind_spots.MOST_BLIND_PX:
            return dataclasses.replace(match, pose=pose)
        warn(
            f"Here the mask can shift by {blind_px:.2f} px either way with no change in the "
            "wall's image, so the middle of that range is taken. A few fully open pixels, as "
            "the mixed mask has, would show every shift."
        )
        return dataclasses.replace(match, pose=pose, corner_sigma_px=blind_px / 3)

    def covered(self, match: _Match) -> np.ndarray:
        """Where the measured contrast follows the prediction."""
        predicted = self.prediction.image(match.pose, self._shape)
        side = (2 * window_px(self._mask) + 1,) * 2
        measured = self.field.contrast
        shared, expected, total = (
            cv2.blur(product, side)
            for product in (measured * predicted, predicted * predicted, measured * measured)
        )
        # Strong enough, and more than the noise of a dark region could give by chance.
        follows = (shared > 0.4 * match.gain * expected) & (
            shared * shared > 0.2 * match.explained * expected * total
        )
        solid = cv2.morphologyEx(follows.view(np.uint8), cv2.MORPH_OPEN, np.ones(side, np.uint8))
        return large_regions(solid)

    def unexplained_pattern(self, match: _Match, region: np.ndarray) -> float:
        """The variance of what repeats with the tile but is not predicted, over the predicted."""
        predicted = match.gain * self.prediction.image(match.pose, self._shape)[region]
        residual = self.field.contrast[region] - predicted
        side = 2 * self._mask.tile_px
        x, y = (
            np.floor(m[region] * 2).astype(int) % side
            for m in match.pose.to_mask(*pixel_centres(self._shape), self._shape)
        )
        residual -= residual.mean()
        counts, sums = np.bincount(y * side + x), np.bincount(y * side + x, residual)
        repeating = (np.square(sums) / np.maximum(counts, 1)).sum() - np.count_nonzero(
            counts
        ) * residual.var()
        return float(repeating / len(residual) / max(predicted.var(), 1e-12))


def _polygon(covered: np.ndarray) -> tuple[tuple[float, float], ...] | None:
    """The convex outline, so that dust does not count as uncovered."""
    hull = cv2.convexHull(cv2.findNonZero(covered.view(np.uint8)))
    if cv2.contourArea(hull) > 0.985 * (covered.shape[0] - 1) * (covered.shape[1] - 1):
        return None
    return tuple((float(x), float(y)) for x, y in cv2.approxPolyDP(hull, 1.0, True).reshape(-1, 2))


def _tidy(pose: Pose, tile_px: int) -> Pose:
    """The same pose with the smallest offset, and a rotation from -90 to 270 degrees."""
    across, down = np.array(pose.sensor_step(tile_px, 0)), np.array(pose.sensor_step(0, tile_px))
    offset = np.array(pose.offset_px)
    for step in (across, down):
        offset -= np.rint(offset @ step / (step @ step)) * step
    values = _values(pose)
    values[:3] = *offset, (pose.rotation_deg + 90) % 360 - 90
    return _pose(values.round(7), pose.mirrored)


class WrongMaskError(RegistrationError):
    """Another mask may fit."""


def _refusal(spectrum: np.ndarray) -> RegistrationError:
    if search.shows_some_pattern(spectrum):
        low, high = search.SCALE_RANGE
        return WrongMaskError(
            "Wrong mask: a pattern is in view, but it is no mask that was looked for, at a scale "
            f"of {low} to {high}. Pass the mounted one with --mask."
        )
    return RegistrationError("No mask in view. Check that it is in the beam, and near focus.")


def fit_registration(image: np.ndarray, mask: Mask, near: Pose | None = None) -> Registration:
    """From the mean amplitude of a plain wall.

    With `near`, a pose from a moment ago, it is quicker and a little less exact.
    """
    throughput = mask.cells.sum(axis=(0, 1))
    if throughput.std() < _MIN_THROUGHPUT_VARIATION * throughput.mean():
        raise RegistrationError(
            "Ambiguous: every pixel of this mask passes the same light, so a flat field "
            "cannot place it."
        )
    check_exposure(image)
    fitter = _Fitter(FlatField.measure(image, mask), mask)
    spectrum = search.whitened_spectrum(fitter.field)
    rotation_deg, scale = search.find_lattice(spectrum, mask, near)
    seed_px = search.find_seed(fitter.field, mask, rotation_deg, scale)
    reach_px = max(_SEED_REACH_PX, mask.tile_px)
    starts = search.orientations(rotation_deg, scale)
    starts = starts if near is None else [starts[near.mirrored]]
    shifts = [
        found
        for start in starts
        for found in search.find_shifts(fitter.field, fitter.prediction, start, seed_px, reach_px)
    ]
    shifts.sort(key=lambda found: -found[0])
    patch = fitter.around(seed_px, reach_px)
    tried = [
        fitter.polish(pose, patch, 6 if near is None else 3, _DISTORTION)
        for _, pose in shifts[: 3 if near is None else 1]
    ]
    misfits = {match: fitter.misfit(match.pose, patch) for match in tried}
    best, *others = sorted(tried, key=misfits.__getitem__)
    if (
        best.explained < _MIN_EXPLAINED
        or fitter.unexplained_pattern(best, patch) > _MAX_UNEXPLAINED_PATTERN
    ):
        raise _refusal(spectrum)
    if others and 1 - misfits[others[0]] > (1 - _MIN_LEAD) * (1 - misfits[best]):
        raise RegistrationError(
            "Ambiguous: two poses fit equally well. "
            "The mask is symmetric, or too far out of focus to tell."
        )
    while reach_px < max(image.shape):
        reach_px *= 1.7 if near is None else 2.5
        best = fitter.polish(
            best.pose, fitter.around(seed_px, reach_px), 3 if near is None else 2, len(_STEPS)
        )
    covered = fitter.covered(best)
    if not covered.any():
        raise _refusal(spectrum)
    if near is None:
        best = fitter.polish(best.pose, covered, 4, len(_STEPS), _FINAL_POINTS)
        if abs(best.pose.distortion) * math.hypot(*image.shape) / 2 < _NEGLIGIBLE_DISTORTION_PX:
            best = fitter.polish(
                dataclasses.replace(best.pose, distortion=0), covered, 4, _DISTORTION, _FINAL_POINTS
            )
        best = fitter.centred(best, covered)
        if (
            fitter.unexplained_pattern(best, covered) > _MAX_UNEXPLAINED_PATTERN
            or best.explained < _MIN_EXPLAINED
        ):
            raise _refusal(spectrum)
        if best.corner_sigma_px > _MAX_CORNER_SIGMA_PX:
            raise RegistrationError(
                f"Ambiguous: the pose is uncertain by {best.corner_sigma_px:.2f} px. "
                "Improve the focus, or average more frames."
            )
    tile = fitter.prediction.tile
    quality = {
        "focus": min(1.0, best.gain * float(tile(best.pose.blur_px).std() / tile(0).std())),
        "explained_variance": best.explained,
        "corner_sigma_px": best.corner_sigma_px,
    }
    return Registration(
        _tidy(best.pose, mask.tile_px),
        mask,
        (image.shape[1], image.shape[0]),
        _polygon(covered),
        fit={name: round(float(value), 5) for name, value in quality.items()},
    )


def fit_one_of(
    image: np.ndarray, masks: Sequence[Mask], last: Registration | None = None
) -> Registration:
    """The first mask that fits, or the one that did a moment ago."""
    if last is not None and last.mask is not None:
        return fit_registration(image, last.mask, last.pose)
    refusals = []
    for mask in (*masks, *(Mask(each.cells) for each in masks if each.grey is not None)):
        try:
            return fit_registration(image, mask)
        except RegistrationError as error:
            refusals.append(error)
    raise next((each for each in refusals if not isinstance(each, WrongMaskError)), refusals[0])


def follow_pose(
    image: np.ndarray, mask: Mask, last: Pose, outside: np.ndarray | None
) -> Pose | None:
    """The pose near the last one, from any lit scene. None if the pattern is not there."""
    fitter = _Fitter(FlatField.measure(image, mask), mask)
    region = fitter.field.is_lit if outside is None else fitter.field.is_lit & ~outside
    match = fitter.polish(last, region, 5, _BLUR)
    is_there = match.explained > _MIN_FOLLOWED and match.gain > 0.3
    return match.pose if is_there else None
