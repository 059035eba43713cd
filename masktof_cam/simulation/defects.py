"""A random real camera: its lens and noise, and the faults that captures show."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import cv2
import numpy as np

from masktof_cam.optics.phases import phase_range_mm
from masktof_cam.simulation import real_lens, shapes
from masktof_cam.simulation.camera_ranges import CameraRanges, Range
from masktof_cam.simulation.shapes import Rng, log_uniform
from masktof_cam.simulation.solids import Surfaces

#: Nothing is nearer than this share of the nearest background.
_NEAREST_SHARE = 0.43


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


def _mostly_central(rng: Rng, ends: Range) -> float:
    """On a logarithmic scale, the middle of the range is the most likely."""
    return float(np.sqrt(log_uniform(rng, *ends) * log_uniform(rng, *ends)))


def _random_camera(ranges: CameraRanges, rng: Rng) -> real_lens.Camera:
    tails = {
        (log_uniform(rng, 0.01, 0.2), rng.uniform(1.2, 2.8)): 0.14,
        (log_uniform(rng, 0.003, 0.05), rng.uniform(4, 8)): 0.05,
    }
    return real_lens.Camera(
        blur_px=_mostly_central(rng, ranges.blur_px),
        frequency_hz=float(rng.uniform(*ranges.frequency_mhz)) * 1e6,
        noise_share=_mostly_central(rng, ranges.noise_percent) / 100,
        min_amplitude=0.02 if rng.random() < 0.65 else log_uniform(rng, 1e-3, 0.1),
        tails=tuple(tail for tail, chance in tails.items() if rng.random() < chance),
    )


def _dim_lines(light: np.ndarray, rng: Rng) -> np.ndarray:
    """Unwrapping fails where little light is left, as where two phases cancel along an edge."""
    is_dim = light < np.median(light[::3, ::3]) * log_uniform(rng, 0.1, 0.6)
    is_dim &= rng.random(light.shape) < rng.uniform(0.2, 1)
    areas = cv2.morphologyEx(is_dim.view(np.uint8), cv2.MORPH_OPEN, np.ones((3, 3), np.uint8))
    return is_dim & (areas == 0)


def _unwrapping_guide_mm(
    mixture: real_lens.Mixture, samples_mm: np.ndarray, range_mm: float, rng: Rng
) -> np.ndarray:
    choice = rng.random()
    if samples_mm.max() < 0.97 * range_mm and choice < 0.8:  # one frequency, so never unwrapped
        return np.full_like(mixture.mean_depth_mm, range_mm / 2)
    guide_mm = mixture.mean_depth_mm
    if choice >= 0.6:
        guide_mm = samples_mm[len(samples_mm) // 2] if choice < 0.8 else samples_mm.mean(0)
    # Only beside a wide gap. Elsewhere such a line would look just like a dark wire.
    if samples_mm.max() > max(range_mm, 3.5 * samples_mm.min()) and rng.random() < 0.4:
        is_short = _dim_lines(np.abs(mixture.phasor), rng) & (guide_mm > range_mm)
        guide_mm = guide_mm - range_mm * is_short
    return guide_mm


def _guide_by_the_nearer_surface_mm(
    mixture: real_lens.Mixture, samples_mm: np.ndarray, range_mm: float, rng: Rng
) -> np.ndarray:
    """A little light from a nearer surface decides the turn, long before it decides the phase.

    A band of the background along an edge then reads whole turns short.
    """
    own_mm, near_mm = samples_mm.max(0), cv2.erode(samples_mm.min(0), np.ones((7, 7), np.uint8))
    pull_mm = own_mm - mixture.mean_depth_mm
    follows_near = pull_mm > (own_mm - near_mm) * log_uniform(rng, 0.03, 0.4)
    return np.where(follows_near, np.maximum(near_mm, range_mm / 2), mixture.mean_depth_mm)


def _wrong_depths_mm(own_mm: np.ndarray, range_mm: float, rng: Rng) -> np.ndarray:
    """All off by the same distance or by whole turns, all at one depth, or at random."""
    count, typical_mm, kind = len(own_mm), float(np.median(own_mm)), rng.random()
    if kind < 0.2:
        wrong_mm = own_mm + rng.choice([-1, 1]) * rng.uniform(0.15, 0.7) * typical_mm
    elif kind < 0.4:
        wrong_mm = own_mm + typical_mm * log_uniform(rng, 0.5, 6)
    elif kind < 0.6:
        wrong_mm = own_mm + range_mm * rng.choice([-2, -1, -1, 1, 1, 2], count)
    elif kind < 0.78:
        shared_mm = typical_mm * np.exp(rng.choice([-1, 1]) * rng.uniform(0.6, 2.1))
        wrong_mm = shared_mm + rng.normal(0, log_uniform(rng, 2, 100), count)
    else:
        wrong_mm = own_mm * np.exp(rng.choice([-1, 1], count) * rng.uniform(0.04, 1.5, count))
    return np.where(wrong_mm > 60, wrong_mm, own_mm + range_mm)


def _add_strays(
    depth_mm: np.ndarray, amplitude: np.ndarray, chance: np.ndarray, range_mm: float, rng: Rng
) -> None:
    """Pixels that are unwrapped wrongly, or simply wrong."""
    is_stray = rng.random(depth_mm.shape) < chance
    if rng.random() < 0.2:
        is_stray |= np.roll(is_stray, 1, rng.integers(2)) & (rng.random(depth_mm.shape) < 0.2)
    is_stray &= depth_mm > 0
    if not is_stray.any():
        return
    depth_mm[is_stray] = _wrong_depths_mm(depth_mm[is_stray], range_mm, rng)
    if rng.random() < 0.35:
        amplitude[is_stray] *= rng.uniform(0.1, 1.2, int(is_stray.sum()))
    if rng.random() < 0.2:  # a camera's own filter drops some of their neighbours instead
        axis = rng.integers(2)
        is_beside = (np.roll(is_stray, 1, axis) | np.roll(is_stray, -1, axis)) & ~is_stray
        depth_mm[is_beside & (rng.random(depth_mm.shape) < rng.uniform(0.4, 1.4))] = 0


def _chance_alone_or_in_swarms(depth_mm: np.ndarray, rng: Rng) -> np.ndarray:
    """Of each pixel being a stray. A swarm often has holes too, which this makes."""
    chance = np.full(depth_mm.shape, log_uniform(rng, 5e-4, 0.012))
    if rng.random() < 0.55:
        field = shapes.smooth_noise(rng, len(depth_mm), log_uniform(rng, 4, 20))
        swarm = np.clip(field * rng.choice([1, 10]) + 0.3, 0, 1)
        chance += swarm * (
            log_uniform(rng, 0.03, 0.3) if rng.random() < 0.5 else rng.uniform(0.25, 0.43)
        )
        most_lost = 0.5
        if rng.random() < 0.2:  # a sensor that reads every second line apart may spoil just those
            lines = np.indices(depth_mm.shape)[rng.integers(2)] % 2 == rng.integers(2)
            chance, swarm, most_lost = chance * lines * 1.5, swarm * lines, 1.0
        if rng.random() < most_lost:
            depth_mm *= rng.random(depth_mm.shape) > swarm * rng.uniform(0, most_lost)
    return chance


def _chance_on_rims(depth_mm: np.ndarray, samples_mm: np.ndarray, rng: Rng) -> np.ndarray:
    """Of each pixel being a stray: in a mixed pixel, the frequencies disagree on the turns."""
    is_mixed = np.abs(samples_mm - depth_mm).max(0) > depth_mm * rng.uniform(0.04, 0.2)
    return is_mixed * rng.uniform(0.1, 0.85)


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


def _printed(surfaces: Surfaces, blur_px: float, rng: Rng) -> tuple[Surfaces, np.ndarray]:
    """With dark print, which many cameras read too far. Also gives each pixel's factor on depth."""
    samples, size = surfaces.samples_per_side, len(surfaces.albedo)
    is_inked = shapes.random_print(rng, size, samples)
    albedo = surfaces.albedo * np.where(is_inked, np.float32(log_uniform(rng, 0.04, 0.25)), 1)
    cover = cv2.GaussianBlur(is_inked.astype(np.float32), (0, 0), blur_px * samples)
    cover = cv2.resize(cover, (size // samples,) * 2, interpolation=cv2.INTER_AREA)
    factor = 1 + log_uniform(rng, 0.015, 0.16) * cover ** log_uniform(rng, 0.8, 2.5)
    return dataclasses.replace(surfaces, albedo=albedo), factor


def _noise_behind_a_mask(throughput: np.ndarray, rng: Rng) -> np.ndarray:
    """Each pixel's factor. Shot noise falls with the root of the light, read noise with all."""
    log_factor = np.log(throughput + 1e-3) * -min(rng.uniform(0.5, 1.5), 1)
    return np.exp(np.clip(log_factor - log_factor.mean(), -2, 1))


def random_capture(
    patch: Surfaces,
    ranges: CameraRanges,
    rng: Rng,
    throughput: np.ndarray | None = None,
    wrong_turn_share: float = 0.0,
) -> Capture:
    """Give a square patch a size, and look at it, perhaps with a mask's share of the light."""
    is_logarithmic = rng.random() < 0.5
    back_mm = (
        log_uniform(rng, *ranges.depth_mm) if is_logarithmic else rng.uniform(*ranges.depth_mm)
    )
    scale = max(back_mm / 1000, _NEAREST_SHARE * ranges.depth_mm[0] / float(patch.depth_mm.min()))
    albedo = patch.albedo
    has_wide_gap = patch.depth_mm.min() < 300
    # In clutter, such a band would look like a thing. A share of 0 draws no number.
    has_wrong_turns = has_wide_gap and wrong_turn_share > 0 and rng.random() < wrong_turn_share
    if rng.random() < (0.7 if has_wide_gap else 0.07):  # dark things before pale ones
        albedo = albedo * (patch.depth_mm / np.median(patch.depth_mm[::7, ::7])) ** np.float32(
            rng.uniform(1.1, 2.3)
        )
    surfaces = Surfaces(patch.depth_mm * np.float32(scale), albedo, patch.samples_per_side)
    camera, span_mm = _random_camera(ranges, rng), float(np.ptp(surfaces.depth_mm))
    if span_mm > 0.4 * back_mm and rng.random() < (0.7 if has_wide_gap else 0.15):
        # Across most of a turn of phase, mixed pixels read nearer than both surfaces: a false lip.
        range_mm = span_mm * rng.uniform(*((0.4, 1.1) if has_wrong_turns else (0.8, 1.5)))
        frequency_mhz = float(np.clip(phase_range_mm(1e6) / range_mm, *ranges.frequency_mhz))
        camera = dataclasses.replace(camera, frequency_hz=frequency_mhz * 1e6)
    if rng.random() < 0.06:  # a decimated or rendered image, in which nothing is mixed
        each = np.s_[:: patch.samples_per_side, :: patch.samples_per_side]
        surfaces = Surfaces(surfaces.depth_mm[each], surfaces.albedo[each], 1)
        noise_share = camera.noise_share * (rng.random() < 0.8)
        camera = dataclasses.replace(camera, blur_px=0.1, noise_share=noise_share, tails=())
    print_factor = None
    if not has_wide_gap and rng.random() < 0.04:
        surfaces, print_factor = _printed(surfaces, camera.blur_px, rng)
    samples_mm = surfaces.by_pixel()
    size, range_mm = samples_mm.shape[-1], phase_range_mm(camera.frequency_hz)
    mixture = real_lens.mix(surfaces, camera)
    guide = _guide_by_the_nearer_surface_mm if has_wrong_turns else _unwrapping_guide_mm
    guide_mm = guide(mixture, samples_mm, range_mm, rng)
    noise = _noise(rng, size)
    if rng.random() < 0.2:  # read noise and ambient light, which swamp dark pixels
        noise *= np.sqrt(1 + log_uniform(rng, 0.05, 0.6) / (np.abs(mixture.phasor) + 0.02))
    if throughput is not None:
        noise *= _noise_behind_a_mask(throughput, rng)
    depth_mm, amplitude = real_lens.measure(mixture, camera, noise, guide_mm)
    if print_factor is not None:
        depth_mm *= print_factor
    valid, is_lost = depth_mm > 0, np.zeros(depth_mm.shape, bool)
    if rng.random() < 0.2:  # each column has a converter of its own
        spread_mm = camera.noise_share * mixture.median_depth_mm * rng.uniform(0.2, 1)
        depth_mm += rng.normal(0, spread_mm, (size,)).astype(np.float32) * valid
    if rng.random() < 0.02 and valid.all():  # a camera's own filter smears edges into veils
        depth_mm = cv2.GaussianBlur(depth_mm, (0, 0), rng.uniform(0.6, 1.9))
    if rng.random() < 0.1:
        _add_strays(depth_mm, amplitude, _chance_on_rims(depth_mm, samples_mm, rng), range_mm, rng)
    if rng.random() < 0.22:
        _add_strays(depth_mm, amplitude, _chance_alone_or_in_swarms(depth_mm, rng), range_mm, rng)
    if rng.random() < 0.05:
        is_lost = _add_sunlight(depth_mm, amplitude, samples_mm[len(samples_mm) // 2], rng)
    if rng.random() < 0.25:
        depth_mm *= ~random_holes(rng, size)
    if rng.random() < 0.05:  # a camera that blanks its edges
        jump_mm = cv2.morphologyEx(depth_mm, cv2.MORPH_GRADIENT, np.ones((2, 2), np.uint8))
        depth_mm *= jump_mm < depth_mm * rng.uniform(0.03, 0.15)
    if rng.random() < 0.3:
        depth_mm = np.rint(depth_mm)
    if rng.random() < 0.12:  # saved with 8 bits, which may leave a dark scene just a few levels
        amplitude = np.minimum(np.rint(amplitude * log_uniform(rng, 0.3, 250)), 255)
    # Without amplitude, relief is hardest to tell from a blurred edge.
    is_relief = np.ptp(samples_mm[0]) < 0.12 * back_mm
    if print_factor is None and rng.random() < (0.45 if is_relief else 0.17):
        amplitude = np.zeros_like(amplitude)
    return Capture(depth_mm * (depth_mm > 20), amplitude, samples_mm, is_lost)
