"""Random outlines, surfaces and textures: the parts of a procedural scene."""

from __future__ import annotations

import cv2
import numpy as np

Rng = np.random.Generator
#: Scenes are drawn this much finer than the sensor, for sub-pixel edges.
SUPERSAMPLING = 3


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def smooth_noise(rng: Rng, size: int, feature_px: float) -> np.ndarray:
    """Noise of about unit variance whose features are `feature_px` sensor pixels across."""
    knots = max(2, int(size / (feature_px * SUPERSAMPLING)) + 2)
    coarse = rng.standard_normal((knots, knots), np.float32)
    return cv2.resize(coarse, (size, size), interpolation=cv2.INTER_CUBIC)


def _axes(rng: Rng, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Rotated coordinates in sensor pixels about a random point; often nearly upright."""
    angle = rng.uniform(0, 2 * np.pi)
    if rng.random() < 0.4:
        angle = rng.integers(4) * np.pi / 2 + rng.normal(0, 0.06)
    steps = np.arange(size, dtype=np.float32) / SUPERSAMPLING
    x = steps[None, :] - np.float32(rng.uniform(0, steps[-1]))
    y = steps[:, None] - np.float32(rng.uniform(0, steps[-1]))
    cos, sin = np.float32(np.cos(angle)), np.float32(np.sin(angle))
    return x * cos + y * sin, y * cos - x * sin


def _phase(coordinate: np.ndarray, period: float) -> np.ndarray:
    turns = coordinate / period
    return turns - np.floor(turns)


def _polygon(rng: Rng, size: int) -> np.ndarray:
    canvas = np.zeros((size, size), np.uint8)
    angles = np.sort(rng.uniform(0, 2 * np.pi, rng.integers(3, 9)))
    radii = log_uniform(rng, 0.1, 0.9) * size * rng.uniform(0.4, 1, (len(angles), 1))
    corners = rng.uniform(0, size, 2) + radii * np.stack([np.cos(angles), np.sin(angles)], 1)
    return cv2.fillPoly(canvas, [corners.astype(np.int32)], (1,)) > 0


def _slab(rng: Rng, size: int) -> np.ndarray:
    u, v = _axes(rng, size)
    u, v = np.abs(u) / log_uniform(rng, 2, 60), np.abs(v) / log_uniform(rng, 8, 150)
    return np.maximum(u, v) < 1 if rng.random() < 0.6 else u * u + v * v < 1


def _blobs(rng: Rng, size: int) -> np.ndarray:
    field = smooth_noise(rng, size, log_uniform(rng, 8, 70))
    field += log_uniform(rng, 0.01, 0.3) * smooth_noise(rng, size, log_uniform(rng, 2, 8))
    return field > rng.uniform(0, 1.0)


def _cables(rng: Rng, size: int) -> np.ndarray:
    canvas = np.zeros((size, size), np.uint8)
    along = np.linspace(0, 1, 24)[:, None]
    width_px = log_uniform(rng, 0.7, 8)
    hub = rng.uniform(0, size, 2) if rng.random() < 0.3 else None
    for _ in range(int(log_uniform(rng, 1, 9))):
        start, end = rng.uniform(-0.2 * size, 1.2 * size, (2, 2))
        start = start if hub is None else hub
        bend = rng.normal(0, size * 0.6, 2) * (rng.random() < 0.5)
        path = start + (end - start) * along + bend * along * (1 - along)
        cv2.polylines(canvas, [path.astype(np.int32)], False, (1,), round(width_px * SUPERSAMPLING))
    return canvas > 0


def _lattice(rng: Rng, size: int) -> np.ndarray:
    """Fences, meshes and perforated plates."""
    u, v = _axes(rng, size)
    period_px, share = log_uniform(rng, 5, 32), rng.uniform(0.12, 0.65)
    bars = _phase(u, period_px) < share
    if rng.random() < 0.65:
        sheared = v + u * float(rng.normal(0, 0.4))
        bars |= _phase(sheared, period_px * rng.uniform(0.7, 2)) < share * rng.uniform(0.4, 1)
    return bars & (u < rng.uniform(0, 120)) & (v < rng.uniform(0, 120))


def _teeth(rng: Rng, size: int) -> np.ndarray:
    """Spikes and gaps that taper to nothing."""
    u, v = _axes(rng, size)
    across = np.abs(_phase(u, log_uniform(rng, 6, 45)) - 0.5) * 2
    return across < v / log_uniform(rng, 20, 400) + rng.uniform(0, 1)


def _specks(rng: Rng, size: int) -> np.ndarray:
    field = smooth_noise(rng, size, log_uniform(rng, 1.5, 6))
    return field + 0.7 * smooth_noise(rng, size, 30) > rng.uniform(1.6, 2.8)


_SOLID_OUTLINES = (_polygon, _slab, _slab, _blobs)
_THIN_OUTLINES = (_cables, _cables, _cables, _lattice, _lattice, _teeth, _specks)


def random_outline(rng: Rng, size: int, thin_share: float) -> np.ndarray:
    outlines = _THIN_OUTLINES if rng.random() < thin_share else _SOLID_OUTLINES
    return outlines[rng.integers(len(outlines))](rng, size)


def random_relief(rng: Rng, outline: np.ndarray) -> np.ndarray:
    """Disparity about zero of a slanted, perhaps curved surface with a rounded rim."""
    size = len(outline)
    u, _ = _axes(rng, size)
    relief = u * log_uniform(rng, 0.0002, 0.012)
    if rng.random() < 0.5:
        feature_px = log_uniform(rng, 8, 90)
        relief += smooth_noise(rng, size, feature_px) * feature_px * log_uniform(rng, 2e-4, 4e-3)
    if rng.random() < 0.15:
        relief -= np.abs(_axes(rng, size)[0]) * float(rng.normal(0, 0.008))
    if rng.random() < 0.4 and not outline.all():
        radius_px = log_uniform(rng, 2, 35)
        inside = cv2.distanceTransform(outline.astype(np.uint8), cv2.DIST_L2, 5) / SUPERSAMPLING
        from_top = 1 - np.minimum(inside / radius_px, 1)
        relief += (
            (np.sqrt(1 - from_top * from_top) - 1) * radius_px * log_uniform(rng, 0.003, 0.015)
        )
    return relief


def random_texture(rng: Rng, size: int) -> np.ndarray:
    """Brightness, roughly in [0, 1]: plain, shaded, grainy or printed."""
    texture = smooth_noise(rng, size, log_uniform(rng, 10, 80)) * log_uniform(rng, 0.01, 0.15)
    texture += rng.uniform(0.03, 0.97)
    if rng.random() < 0.7:
        texture += smooth_noise(rng, size, log_uniform(rng, 0.8, 6)) * log_uniform(rng, 0.004, 0.15)
    if rng.random() < 0.3:
        texture[random_outline(rng, size, thin_share=0.5)] += rng.normal(0, 0.25)
    return texture


def random_print(rng: Rng, size: int, samples_per_side: int) -> np.ndarray:
    """Where there is ink: dots, bars or letter-like marks, a few pixels across."""
    u, v = (axis * (SUPERSAMPLING / samples_per_side) for axis in _axes(rng, size))
    mark_px, kind = rng.uniform(2, 7), rng.random()
    period_px = mark_px * rng.uniform(1.5, 3.5)
    u_px, v_px = ((_phase(axis, period_px) - 0.5) * period_px for axis in (u, v))
    if kind < 0.5:
        is_inked = np.hypot(u_px, v_px) < mark_px / 2
    elif kind < 0.7:
        is_inked = (np.abs(u_px) < mark_px * 0.4) & (_phase(v, period_px * rng.uniform(1, 5)) < 0.6)
    else:
        is_inked = smooth_noise(rng, size, mark_px * samples_per_side / SUPERSAMPLING) > 0.75
    return is_inked & (u < rng.uniform(0, 150))
