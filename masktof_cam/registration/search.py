"""Finds the mask with no starting guess: its lattice from the spectrum, then its phase."""

from __future__ import annotations

import dataclasses
import math

import cv2
import numpy as np

from masktof_cam.optics.mask import Mask
from masktof_cam.optics.pose import Pose
from masktof_cam.optics.views import VIEWS_PER_SIDE
from masktof_cam.registration.flat_field import FlatField, Prediction, pixel_centres

SCALE_RANGE = (0.92, 1.08)
_HARMONICS = 40
_SEED_HARMONICS = 8
_SEED_CELL_PX = 32
_SEARCH_BLUR_PX = 0.15
#: Noise alone reaches about 20 times the power around it somewhere in a VGA spectrum.
_PEAK_POWER_RATIO = 150


def whitened_spectrum(field: FlatField) -> np.ndarray:
    """Magnitude over its surroundings, on a square grid about 1.5 times as fine as the image's."""
    height, width = field.contrast.shape
    side = cv2.getOptimalDFTSize(int(1.5 * max(height, width)))
    padded = np.zeros((side, side), np.float32)
    padded[:height, :width] = field.contrast * np.sqrt(
        cv2.createHanningWindow((width, height), cv2.CV_32F)
    )
    magnitude = cv2.magnitude(*cv2.split(cv2.dft(padded, flags=cv2.DFT_COMPLEX_OUTPUT)))
    floor = cv2.blur(magnitude, (41, 41))
    return magnitude / (floor + 0.3 * float(floor.mean()) + 1e-9)


def shows_some_pattern(spectrum: np.ndarray) -> bool:
    """Off the axes, where a sensor's own row and column patterns lie."""
    return float(spectrum[6:-6, 6:-6].max()) ** 2 > _PEAK_POWER_RATIO


def count_peaks(spectrum: np.ndarray) -> int:
    """Separate sharp peaks, off the axes."""
    is_peak = np.square(spectrum[6:-6, 6:-6]) > _PEAK_POWER_RATIO / 2
    joined = cv2.dilate(is_peak.view(np.uint8), np.ones((7, 7), np.uint8))
    return cv2.connectedComponents(joined)[0] - 1


def _strongest_harmonics(mask: Mask) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies as kx + i ky in cycles per pixel, and their strength, for any flip or turn."""
    tile_px = mask.tile_px
    strength = np.abs(np.fft.fft2(mask.glass))
    orders = np.arange(-(tile_px // 2), tile_px // 2 + 1)
    strength = strength[np.ix_(orders, orders)] * np.outer(*[np.sinc(orders / tile_px)] * 2)
    strength = strength + strength[::-1]
    strength = strength + strength.T
    ky, kx = np.meshgrid(orders, orders, indexing="ij")
    strength[(ky < 0) | ((ky == 0) & (kx <= 0)) | (np.hypot(kx, ky) < tile_px / 17)] = 0
    best = np.argsort(-strength, axis=None)[: min(_HARMONICS, np.count_nonzero(strength))]
    return (kx + 1j * ky).ravel()[best] / tile_px, strength.ravel()[best]


def find_lattice(spectrum: np.ndarray, mask: Mask, near: Pose | None = None) -> tuple[float, float]:
    """Rotation in degrees, modulo 90, and scale."""
    frequencies, strengths = _strongest_harmonics(mask)
    side = len(spectrum)
    centre, reach = (0.0, np.pi / 4) if near is None else (math.radians(near.rotation_deg), 0.06)
    angles = centre + np.arange(-reach, reach, 1.2 / side)
    scales = np.arange(*SCALE_RANGE, 1.2 / side)
    to_bins = (np.exp(1j * angles)[:, None] / scales * side).astype(np.complex64)
    score = np.zeros(to_bins.shape, np.float32)
    for frequency, strength in zip(frequencies, strengths):
        bins = to_bins * np.complex64(frequency)
        score += np.float32(strength) * cv2.remap(
            spectrum,
            bins.real.copy(),
            bins.imag.copy(),
            cv2.INTER_LINEAR,
            borderMode=cv2.BORDER_WRAP,
        )
    angle, scale = np.unravel_index(np.argmax(score), score.shape)
    return math.degrees(angles[angle]), float(scales[scale])


def find_seed(
    field: FlatField, mask: Mask, rotation_deg: float, scale: float
) -> tuple[float, float]:
    """The point, x and y, around which the lattice shows best."""
    height, width = field.contrast.shape
    rows, columns = height // _SEED_CELL_PX, width // _SEED_CELL_PX
    cells = field.contrast[: rows * _SEED_CELL_PX, : columns * _SEED_CELL_PX]
    cells = (
        cells.reshape(rows, _SEED_CELL_PX, columns, _SEED_CELL_PX)
        .transpose(0, 2, 1, 3)
        .reshape(rows, columns, -1)
    )
    y, x = np.divmod(np.arange(_SEED_CELL_PX**2), _SEED_CELL_PX)
    turned = (
        _strongest_harmonics(mask)[0][:_SEED_HARMONICS]
        * np.exp(1j * math.radians(rotation_deg))
        / scale
    )
    waves = np.exp(-2j * np.pi * (np.outer(x, turned.real) + np.outer(y, turned.imag))).astype(
        np.complex64
    )
    strength = cv2.blur(np.abs(cells @ waves).sum(axis=-1), (3, 3), borderType=cv2.BORDER_CONSTANT)
    y, x = (np.indices(strength.shape) + 0.5) * _SEED_CELL_PX
    strength *= 1 - 0.3 * np.hypot(
        x / width - 0.5, y / height - 0.5
    )  # distortion is least mid-frame
    best = np.argmax(strength)
    return float(x.flat[best]), float(y.flat[best])


def orientations(rotation_deg: float, scale: float) -> list[Pose]:
    """The eight ways to lay a square lattice."""
    return [
        Pose((0, 0), rotation_deg + turn_deg, scale, mirrored, blur_px=_SEARCH_BLUR_PX)
        for turn_deg in (0, 180, 90, -90)
        for mirrored in (False, True)
    ]


def find_shifts(
    field: FlatField,
    prediction: Prediction,
    pose: Pose,
    seed_px: tuple[float, float],
    reach_px: float,
) -> list[tuple[float, Pose]]:
    """The shift that best fits the pixels near the seed and its best rival, with correlations."""
    shape = field.contrast.shape
    x, y = pixel_centres(shape)
    columns, rows = np.abs(x[0] - seed_px[0]) < reach_px, np.abs(y[:, 0] - seed_px[1]) < reach_px
    tile = prediction.tile(_SEARCH_BLUR_PX)
    side = len(tile)
    cell_x, cell_y = (
        np.floor(m * VIEWS_PER_SIDE).astype(int) % side
        for m in pose.to_mask(x[:, columns], y[rows], shape)
    )
    cells, values = (cell_y * side + cell_x).ravel(), field.contrast[np.ix_(rows, columns)].ravel()
    values = values - values.mean()

    def correlate(weights: np.ndarray | None, pattern: np.ndarray) -> np.ndarray:
        folded = np.bincount(cells, weights, side * side).reshape(side, side)
        return np.fft.irfft2(np.fft.rfft2(folded).conj() * np.fft.rfft2(pattern), (side, side))

    variance = correlate(None, tile * tile) - np.square(correlate(None, tile)) / len(cells)
    match = correlate(values, tile) / np.sqrt(
        np.maximum(variance, 1e-9) * max(float(values @ values), 1e-9)
    )
    found = []
    for _ in range(2):
        row, column = np.unravel_index(np.argmax(match), match.shape)
        moved_x, moved_y = pose.sensor_step(column / VIEWS_PER_SIDE, row / VIEWS_PER_SIDE)
        offset_px = pose.offset_px[0] - moved_x, pose.offset_px[1] - moved_y
        found.append((float(match[row, column]), dataclasses.replace(pose, offset_px=offset_px)))
        around = np.arange(-VIEWS_PER_SIDE - 4, VIEWS_PER_SIDE + 5)
        match[np.ix_((row + around) % side, (column + around) % side)] = -1
    return found
