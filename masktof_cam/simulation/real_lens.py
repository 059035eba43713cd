"""Image formation behind a real lens: a blur of about a pixel, and mixing over a pixel's area."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from masktof_cam.optics.phases import phase_range_mm
from masktof_cam.simulation.solids import Surfaces

#: Amplitude is 1 for this albedo at the scene's median depth.
_REFERENCE_ALBEDO = 0.5


@dataclass(frozen=True)
class Camera:
    """The defaults are the real-lens protocol's."""

    blur_px: float = 0.45
    frequency_hz: float = 75e6
    noise_share: float = 0.0012  # shot noise over the median depth, at amplitude 1
    min_amplitude: float = 0.02
    #: Light that the lens scatters beyond its blur: each share, and its sigma in pixels.
    tails: tuple[tuple[float, float], ...] = ()


@dataclass(frozen=True)
class Mixture:
    """Each pixel's light, before noise."""

    phasor: np.ndarray
    mean_depth_mm: np.ndarray  # weighted by light; it settles the whole turns
    median_depth_mm: float


def mix(surfaces: Surfaces, camera: Camera) -> Mixture:
    depth_mm, samples = surfaces.depth_mm, surfaces.samples_per_side
    median_mm = float(np.median(depth_mm[::7, ::7]))
    light = surfaces.albedo * np.square(median_mm / depth_mm) / np.float32(_REFERENCE_ALBEDO)
    phase = depth_mm * np.float32(2 * np.pi / phase_range_mm(camera.frequency_hz))
    planes = cv2.merge([light * np.cos(phase), light * np.sin(phase), light * depth_mm, light])
    planes = cv2.GaussianBlur(planes, (0, 0), camera.blur_px * samples)
    size = depth_mm.shape[1] // samples, depth_mm.shape[0] // samples
    planes = cv2.resize(planes, size, interpolation=cv2.INTER_AREA)
    for share, sigma_px in camera.tails:
        planes += (cv2.GaussianBlur(planes, (0, 0), sigma_px) - planes) * np.float32(share)
    real, imaginary, weighted_mm, total = cv2.split(planes)
    return Mixture(real + 1j * imaginary, weighted_mm / (total + 1e-12), median_mm)


def noisy_phasor(mixture: Mixture, camera: Camera, noise: np.ndarray) -> np.ndarray:
    """`noise` is 2 x H x W, standard."""
    range_mm = phase_range_mm(camera.frequency_hz)
    spread_rad = camera.noise_share * mixture.median_depth_mm * 2 * np.pi / range_mm
    noise = noise * np.sqrt(np.abs(mixture.phasor)) * np.float32(spread_rad)
    return mixture.phasor + (noise[0] + 1j * noise[1])


def measure(
    mixture: Mixture, camera: Camera, noise: np.ndarray, guide_mm: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Depth, within half a turn of a guide, and amplitude."""
    range_mm, phasor = phase_range_mm(camera.frequency_hz), noisy_phasor(mixture, camera, noise)
    turns, amplitude = np.angle(phasor) / np.float32(2 * np.pi), np.abs(phasor)
    guide_mm = mixture.mean_depth_mm if guide_mm is None else guide_mm
    depth_mm = (turns + np.rint(guide_mm / np.float32(range_mm) - turns)) * np.float32(range_mm)
    return np.maximum(depth_mm, 0) * (amplitude >= camera.min_amplitude), amplitude


def expose(
    surfaces: Surfaces, camera: Camera, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    mixture = mix(surfaces, camera)
    return measure(mixture, camera, rng.standard_normal((2, *mixture.phasor.shape), np.float32))
