"""Procedural training patches for the 9 x 9 views of a lens that is out of focus."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from masktof_cam.optics.views import CENTRE_VIEW, VIEW_COUNT
from masktof_cam.simulation import clutter, shapes, tof
from masktof_cam.simulation.lightfield import LightField, ViewWarper, light_from_brightness
from masktof_cam.simulation.shapes import SUPERSAMPLING, Rng, log_uniform

PATCH_PX = 64
_MAX_DISPARITY_PX = 2.0
_MARGIN_PX = 8  # as far as the outermost view shifts a point
_SUBPIXELS = [(1, 1), (0, 0), (0, 2), (2, 0), (2, 2)]
_FREQUENCIES_HZ = (25e6, 37e6, 50e6, 75e6, 100e6, 120e6)


@dataclass(frozen=True)
class Patch:
    """Geometry and texture with no scale yet; `stage` turns one patch into many scenes."""

    nearness: np.ndarray  # (points,) linear in inverse depth, about -2 to 2
    brightness: np.ndarray  # (points,) 0 to 1
    seen: np.ndarray  # (81, H, W), a view of a pixel-major array as the simulator reads it
    has_subpixel_edges: bool


@dataclass(frozen=True)
class Shot:
    """A scene and the camera settings to render it with."""

    field: LightField
    frequency_hz: float = tof.FREQUENCY_HZ
    noise_counts: float = tof.NOISE_COUNTS
    is_rough: bool = False  # gets the holes and other defects of a real capture


def _draw_layers(rng: Rng, size: int) -> tuple[np.ndarray, np.ndarray]:
    far = rng.uniform(-1.7, 1.0) if rng.random() < 0.6 else rng.uniform(-1.7, -0.7)
    near = far + (1.7 - far) * rng.uniform(0.08, 1)
    nearness = far + shapes.random_relief(rng, np.ones((size, size), bool))
    brightness = shapes.random_texture(rng, size)
    thin_share = rng.choice([0.0, 0.3, 0.5, 0.8])
    texture = brightness.copy()
    for _ in range(int(log_uniform(rng, 1, 9))):
        outline = shapes.random_outline(rng, size, thin_share)
        level = near if rng.random() < 0.3 else rng.uniform(far, near)
        surface = level + shapes.random_relief(rng, outline)
        visible = outline & (surface > nearness)
        if rng.random() < 0.85:  # otherwise one material, and no edge in the amplitude
            texture = shapes.random_texture(rng, size)
        np.copyto(nearness, surface, where=visible)
        np.copyto(brightness, texture, where=visible)
    return np.clip(nearness, -2.5, 2.5).astype(np.float32), np.clip(brightness, 0, 1)


def _draw_solids(rng: Rng, size: int) -> tuple[np.ndarray, np.ndarray]:
    surfaces = clutter.random_surfaces(rng, size // SUPERSAMPLING)
    inverse_depth, brightness = (
        cv2.resize(image, (size, size), interpolation=cv2.INTER_NEAREST)
        for image in (1 / surfaces.depth_mm, surfaces.albedo)
    )
    share = inverse_depth / inverse_depth.min() - 1
    extent = min(rng.uniform(0.8, 3.3), 8 * float(share.max()))
    nearness = rng.uniform(-1.7, 1.7 - extent) + share * (extent / max(float(share.max()), 1e-6))
    return nearness.astype(np.float32), np.clip(brightness, 0, 1)


def random_patch(rng: Rng) -> Patch:
    """Solid, thin and dense objects, slanted and curved, seen from 81 views."""
    side_px = PATCH_PX + 2 * _MARGIN_PX
    draw = _draw_layers if rng.random() < 0.7 else _draw_solids
    nearness, brightness = draw(rng, side_px * SUPERSAMPLING)
    has_subpixel_edges = bool(rng.random() < 0.1)
    if has_subpixel_edges:
        subpixels, defocus = _SUBPIXELS, log_uniform(rng, 0.05, 1)
    else:
        # As in a photograph with a depth map: soft colour edges, slightly off the sharp depth ones.
        subpixels, defocus = _SUBPIXELS[:1], 1.0
        brightness = cv2.GaussianBlur(brightness, (0, 0), rng.uniform(0.6, 2.0))
        brightness = np.roll(brightness, np.rint(rng.normal(0, 0.5, 2)).astype(int), (0, 1))
    pick = [np.s_[row::SUPERSAMPLING, column::SUPERSAMPLING] for row, column in subpixels]
    warpers = [
        ViewWarper(-near, np.clip(near * defocus, -_MAX_DISPARITY_PX, _MAX_DISPARITY_PX))
        for near in (nearness[sample] for sample in pick)
    ]
    sample_of_view = rng.permutation(VIEW_COUNT) % len(pick)
    sample_of_view[CENTRE_VIEW] = 0
    inner = np.s_[_MARGIN_PX:-_MARGIN_PX, _MARGIN_PX:-_MARGIN_PX]
    seen = np.empty((PATCH_PX, PATCH_PX, VIEW_COUNT), np.uint16).transpose(2, 0, 1)
    for view, sample in enumerate(sample_of_view):
        seen[view] = warpers[sample].seen_by(view)[inner] + sample * side_px**2
    return Patch(
        np.concatenate([nearness[sample].ravel() for sample in pick]),
        np.concatenate([brightness[sample].ravel() for sample in pick]).astype(np.float16),
        seen,
        has_subpixel_edges,
    )


def stage(patch: Patch, rng: Rng) -> Shot:
    """Give a patch a size, a light and a camera."""
    brightness = patch.brightness.astype(np.float32)
    if rng.random() < (0.85 if patch.has_subpixel_edges else 0.06):
        return _stage_room(patch, brightness, rng)
    # A table top within one phase range, lit and exposed as in the paper.
    from_back = patch.nearness - min(float(patch.nearness.min()), -1.5)
    depth_mm = rng.uniform(850, 1150) / (1 + from_back * log_uniform(rng, 0.07, 1.6))
    light = light_from_brightness(brightness) * rng.uniform(0.65, 1)
    noise = rng.uniform(0.75, 1.25) if rng.random() < 0.65 else log_uniform(rng, 0.3, 8)
    return Shot(
        LightField(depth_mm, light, patch.seen),
        noise_counts=tof.NOISE_COUNTS * noise,
        is_rough=bool(rng.random() < 0.06),
    )


def _stage_room(patch: Patch, brightness: np.ndarray, rng: Rng) -> Shot:
    """Depths of 0.2 to 8 m, with light falling off, at any Helios frequency."""
    far_mm = log_uniform(rng, 600, 8000)
    near_mm = max(200.0, far_mm / (1 + log_uniform(rng, 0.05, 12)))
    share = (patch.nearness - patch.nearness.min()) / max(float(np.ptp(patch.nearness)), 0.3)
    depth_mm = 1 / (1 / far_mm + share * (1 / near_mm - 1 / far_mm))
    light = (0.05 + brightness * brightness) * np.square(np.median(depth_mm[::16]) / depth_mm)
    return Shot(
        LightField(depth_mm, light, patch.seen),
        frequency_hz=float(rng.choice(_FREQUENCIES_HZ)),
        noise_counts=tof.NOISE_COUNTS * log_uniform(rng, 0.3, 12),
        is_rough=bool(rng.random() < 0.8),
    )
