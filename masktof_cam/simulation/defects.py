"""A random real camera: its lens and noise, and the faults that captures show."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import cv2
import numpy as np

from masktof_cam.simulation import real_lens, shapes
from masktof_cam.simulation.shapes import Rng, log_uniform
from masktof_cam.simulation.solids import Surfaces
from masktof_cam.simulation.tof import phase_range_mm

_FREQUENCIES_HZ = (20e6, 24e6, 37e6, 50e6, 75e6, 75e6, 75e6, 75e6, 100e6, 120e6)


class Capture(NamedTuple):
    depth_mm: np.ndarray  # 0 in holes
    amplitude: np.ndarray
    samples_mm: np.ndarray  # samples x H x W true depths
    is_lost: np.ndarray  # where depth says nothing of the scene, and should be left alone


def random_holes(rng: Rng, size: int) -> np.ndarray:
    """Invalid pixels as cameras leave them: regions with ragged rims, and single dropouts."""
    field = shapes.smooth_noise(rng, size, log_uniform(rng, 1.5, 15))
    field += rng.standard_normal((size, size), np.float32) * log_uniform(rng, 0.02, 0.8)
    return (field > rng.uniform(0.1, 2)) | (rng.random((size, size)) < log_uniform(rng, 1e-3, 0.3))


def _noise(rng: Rng, size: int) -> np.ndarray:
    noise = rng.standard_normal((2, size, size), np.float32)
    if rng.random() < 0.15:  # a camera's own filter smears noise into blotches
        sigma_px = rng.uniform(0.4, 1.1)
        noise = np.stack([cv2.GaussianBlur(plane, (0, 0), sigma_px) for plane in noise])
        noise /= noise.std()
    return noise


def _random_camera(rng: Rng) -> real_lens.Camera:
    is_typical = rng.random() < 0.6
    return real_lens.Camera(
        blur_px=rng.uniform(0.3, 1.15) if rng.random() < 0.93 else rng.uniform(1.15, 1.8),
        frequency_hz=float(rng.choice(_FREQUENCIES_HZ)),
        noise_share=log_uniform(rng, *((7e-4, 2e-3) if is_typical else (1e-4, 1.2e-2))),
        min_amplitude=0.02 if is_typical else log_uniform(rng, 1e-3, 0.1),
        glare_share=log_uniform(rng, 2e-3, 0.04) * (rng.random() < 0.15),
    )


def _unwrapping_guide_mm(
    mixture: real_lens.Mixture, samples_mm: np.ndarray, range_mm: float, rng: Rng
) -> np.ndarray:
    choice = rng.random()
    if samples_mm.max() < 0.97 * range_mm and choice < 0.8:  # one frequency, so never unwrapped
        return np.full_like(mixture.mean_depth_mm, range_mm / 2)
    if choice < 0.6:
        return mixture.mean_depth_mm
    return samples_mm[len(samples_mm) // 2] if choice < 0.8 else samples_mm.mean(0)


def _add_strays(depth_mm: np.ndarray, amplitude: np.ndarray, range_mm: float, rng: Rng) -> None:
    """Pixels that are unwrapped wrongly, or simply wrong: alone, or in swarms among holes."""
    chance = np.full(depth_mm.shape, log_uniform(rng, 5e-4, 0.012))
    if rng.random() < 0.45:
        swarm = np.clip(
            shapes.smooth_noise(rng, len(depth_mm), log_uniform(rng, 4, 20)) + 0.3, 0, 1
        )
        chance += swarm * log_uniform(rng, 0.03, 0.3)
        depth_mm *= rng.random(depth_mm.shape) > swarm * rng.uniform(0, 0.5)
    is_stray = rng.random(depth_mm.shape) < chance
    if rng.random() < 0.2:
        is_stray |= np.roll(is_stray, 1, rng.integers(2)) & (rng.random(depth_mm.shape) < 0.3)
    is_stray &= depth_mm > 0
    own_mm, kind = depth_mm[is_stray], rng.random()
    if kind < 0.35:
        wrong_mm = own_mm + rng.choice([-1, 1]) * rng.uniform(0.15, 0.7) * float(
            np.median(own_mm) if own_mm.size else 0
        )
    elif kind < 0.6:
        wrong_mm = own_mm + range_mm * rng.choice([-2, -1, -1, 1, 1, 2], len(own_mm))
    else:
        wrong_mm = own_mm * np.exp(
            rng.choice([-1, 1], len(own_mm)) * rng.uniform(0.04, 1.5, len(own_mm))
        )
    depth_mm[is_stray] = np.where(wrong_mm > 60, wrong_mm, own_mm + range_mm)
    if rng.random() < 0.4:
        amplitude[is_stray] *= rng.uniform(0.1, 1.2, len(own_mm))


def _add_sunlight(
    depth_mm: np.ndarray, amplitude: np.ndarray, truth_mm: np.ndarray, rng: Rng
) -> np.ndarray:
    """False returns wherever the scene is too far to outshine the sun."""
    size = len(depth_mm)
    is_lost = truth_mm > np.quantile(truth_mm[::3, ::3], rng.uniform(0.1, 0.8)) * 1.02
    if rng.random() < 0.4:
        is_lost = shapes.smooth_noise(rng, size, log_uniform(rng, 3, 15)) > rng.uniform(-0.3, 0.8)
    count = int(is_lost.sum())
    false_mm = rng.uniform(0.04, 1, count) * truth_mm.max() * rng.uniform(1, 3)
    depth_mm[is_lost] = false_mm * (rng.random(count) < rng.choice([1, 1, rng.uniform(0.05, 1)]))
    if rng.random() < 0.8:
        glow = np.median(amplitude[::3, ::3]) * log_uniform(rng, 0.03, 1)
        amplitude[is_lost] = rng.rayleigh(0.8, count) * glow
    return is_lost


def random_capture(patch: Surfaces, rng: Rng) -> Capture:
    """Give a square patch a size of 0.4 to 9 m, and look at it."""
    back_mm = log_uniform(rng, 700, 7000) if rng.random() < 0.7 else rng.uniform(3000, 7000)
    scale = max(back_mm / 1000, 300 / float(patch.depth_mm.min()))
    surfaces = Surfaces(patch.depth_mm * np.float32(scale), patch.albedo, patch.samples_per_side)
    camera = _random_camera(rng)
    if rng.random() < 0.05:  # a decimated or rendered image, in which nothing is mixed
        each = np.s_[:: patch.samples_per_side, :: patch.samples_per_side]
        surfaces = Surfaces(surfaces.depth_mm[each], surfaces.albedo[each], 1)
        camera = dataclasses.replace(camera, blur_px=0.1)
    samples_mm = surfaces.by_pixel()
    size, range_mm = samples_mm.shape[-1], phase_range_mm(camera.frequency_hz)
    mixture = real_lens.mix(surfaces, camera)
    guide_mm = _unwrapping_guide_mm(mixture, samples_mm, range_mm, rng)
    depth_mm, amplitude = real_lens.measure(mixture, camera, _noise(rng, size), guide_mm)
    valid, is_lost = depth_mm > 0, np.zeros(depth_mm.shape, bool)
    if rng.random() < 0.2:  # each column has a converter of its own
        spread_mm = camera.noise_share * mixture.median_depth_mm * rng.uniform(0.2, 1)
        depth_mm += rng.normal(0, spread_mm, (size,)).astype(np.float32) * valid
    if rng.random() < 0.25:
        _add_strays(depth_mm, amplitude, range_mm, rng)
    if rng.random() < 0.05:
        is_lost = _add_sunlight(depth_mm, amplitude, samples_mm[len(samples_mm) // 2], rng)
    if rng.random() < 0.25:
        depth_mm *= ~random_holes(rng, size)
    if rng.random() < 0.05:  # a camera that blanks its edges
        jump_mm = cv2.morphologyEx(depth_mm, cv2.MORPH_GRADIENT, np.ones((2, 2), np.uint8))
        depth_mm *= jump_mm < depth_mm * rng.uniform(0.03, 0.15)
    if rng.random() < 0.3:
        depth_mm = np.rint(depth_mm)
    if rng.random() < 0.08:  # saved with 8 bits
        amplitude = np.minimum(np.rint(amplitude * log_uniform(rng, 1, 250)), 255)
    # Without amplitude, relief is hardest to tell from a blurred edge.
    if rng.random() < (0.45 if np.ptp(samples_mm[0]) < 0.12 * back_mm else 0.17):
        amplitude = np.zeros_like(amplitude)
    return Capture(depth_mm * (depth_mm > 20), amplitude, samples_mm, is_lost)
