"""Time-of-flight image formation: four correlation samples, summed over the open views."""

from __future__ import annotations

from typing import Iterable

import numpy as np

from masktof_cam.optics.phases import phase_range_mm
from masktof_cam.optics.views import VIEW_COUNT
from masktof_cam.simulation.lightfield import LightField

FREQUENCY_HZ = 100e6
GAIN_COUNTS = 20_000.0
NOISE_COUNTS = 3.0


def mix_phasors(
    field: LightField,
    apertures: Iterable[np.ndarray] | None = None,
    frequency_hz: float = FREQUENCY_HZ,
) -> np.ndarray:
    """Each pixel's noise-free phasor, in counts.

    `apertures` yields one H x W transmission image per view; None is the open aperture.
    """
    phase = field.depth_mm * (2 * np.pi / phase_range_mm(frequency_hz))
    points = (field.light * np.exp(1j * phase)).astype(np.complex64)
    total = np.zeros(field.seen.shape[1:], np.complex64)
    if apertures is None:
        for seen in field.seen:
            total += points[seen]
    else:
        for seen, transmission in zip(field.seen, apertures):
            total += points[seen] * transmission
    return total * np.float32(GAIN_COUNTS / np.pi / VIEW_COUNT)


def measure(
    phasors: np.ndarray,
    rng: np.random.Generator,
    noise_counts: float = NOISE_COUNTS,
    frequency_hz: float = FREQUENCY_HZ,
) -> tuple[np.ndarray, np.ndarray]:
    """Distance in mm and amplitude in counts, as the sensor reports them.

    The samples at 0 and pi give the real part as half their difference, and those at 3pi/2 and
    pi/2 the imaginary part. The constant term cancels, and noise shrinks by the root of two.
    """
    noise = rng.standard_normal((2, *phasors.shape), np.float32) * np.float32(noise_counts / 2**0.5)
    real, imaginary = phasors.real + noise[0], phasors.imag + noise[1]
    turns = np.arctan2(imaginary, real) / np.float32(2 * np.pi) % 1
    return turns * np.float32(phase_range_mm(frequency_hz)), np.hypot(real, imaginary)
