"""Training batches: scenes through the simulated camera, with the defects of real captures."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Sequence

import cv2
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from masktof_cam.errors import MaskTofError
from masktof_cam.evaluation.scenes import find_scene_folders, load_scene
from masktof_cam.optics.apertures import MIN_THROUGHPUT, MOMENT_BASIS, describe_apertures
from masktof_cam.simulation import layers as procedural
from masktof_cam.simulation import tof
from masktof_cam.simulation.layers import PATCH_PX, Shot
from masktof_cam.simulation.lightfield import LightField
from masktof_cam.training.learned_mask import mounted_apertures
from masktof_cam.training.simulator import render


@dataclass(frozen=True)
class Batch:
    """N x 1 x H x W images."""

    depth_mm: Tensor  # 0 in holes
    amplitude: Tensor  # divided by the registered throughput
    truth_mm: Tensor
    unit_mm: Tensor  # N x 1 x 1 x 1: the error that counts as 1 mm does on a table top
    tiles: Tensor | None  # N x T x T x 9 x 9 registered apertures, repeating over the image

    def aperture_planes(self) -> Tensor | None:
        """What a choosing net reads of the mask: N x 16 x H/2 x W/2."""
        if self.tiles is None:
            return None
        described = torch.stack(describe_apertures(*_moments(self.tiles).unbind(1)), 1)
        return functional.pixel_unshuffle(_tiled(described), 2)

    def mosaic(self) -> Tensor:
        """What the paper's net reads of the mask: N x 1 x 9H x 9W."""
        if self.tiles is None:
            return self.depth_mm.new_ones(len(self.depth_mm), 1, 9 * PATCH_PX, 9 * PATCH_PX)
        return functional.pixel_shuffle(_tiled(self.tiles.flatten(3).permute(0, 3, 1, 2)), 9)


def _moments(tiles: Tensor) -> Tensor:
    return (tiles.flatten(3) @ torch.from_numpy(MOMENT_BASIS.T).to(tiles)).permute(0, 3, 1, 2)


def _tiled(planes: Tensor) -> Tensor:
    repeats = -(-PATCH_PX // planes.shape[-1])
    return planes.repeat(1, 1, repeats, repeats)[..., :PATCH_PX, :PATCH_PX]


class ScenePool:
    """Procedural patches, drawn on first use and kept, mixed with crops of users' light fields."""

    def __init__(self, size: int, seed: int, light_field_folders: Sequence[Path] = ()) -> None:
        self._size, self._seed = size, seed
        self._patches: dict[int, procedural.Patch] = {}
        self._fields = [
            load_scene(folder)
            for path in light_field_folders
            for folder in find_scene_folders(path)
        ]
        if any(min(field.seen.shape[1:]) < PATCH_PX for field in self._fields):
            raise MaskTofError(f"Light fields for training must be at least {PATCH_PX} px a side.")

    def draw(self, rng: np.random.Generator) -> Shot:
        if self._fields and rng.random() < 0.5:
            return _random_crop(self._fields[rng.integers(len(self._fields))], rng)
        number = int(rng.integers(self._size))
        if number not in self._patches:
            self._patches[number] = procedural.random_patch(
                np.random.default_rng([self._seed, number])
            )
        return procedural.stage(self._patches[number], rng)


def _random_crop(field: LightField, rng: np.random.Generator) -> Shot:
    top, left = (rng.integers(side - PATCH_PX + 1) for side in field.seen.shape[1:])
    seen = field.seen[:, top : top + PATCH_PX, left : left + PATCH_PX]
    crop = LightField(
        field.depth_mm[seen].ravel(),
        field.light[seen].ravel(),
        np.arange(seen.size).reshape(seen.shape),
    )
    return Shot(crop, noise_counts=tof.NOISE_COUNTS * rng.uniform(0.75, 1.25))


def _unit_mm(shot: Shot, truth_mm: np.ndarray) -> float:
    """Keeps deep or noisy scenes, whose errors are larger, from drowning out the rest."""
    noisiness = shot.noise_counts / tof.NOISE_COUNTS * tof.FREQUENCY_HZ / shot.frequency_hz
    return max(1.0, float(np.ptp(truth_mm)) / 800, noisiness / 2, shot.mottle_mm / 8)


def _noise(shot: Shot, rng: np.random.Generator) -> np.ndarray:
    if shot.is_rough and rng.random() < 0.3:
        return np.stack([procedural.random_mottle(rng, PATCH_PX) for _ in range(2)], axis=-1)
    return rng.standard_normal((PATCH_PX, PATCH_PX, 2), np.float32)


def _valid(
    shot: Shot, depth_mm: np.ndarray, amplitude: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    valid = np.ones(depth_mm.shape, bool)
    if not shot.is_rough:
        return valid
    if rng.random() < 0.7:
        valid &= ~procedural.random_holes(rng, PATCH_PX)
    valid &= amplitude > shot.noise_counts * rng.uniform(2, 8)  # the confidence threshold
    if rng.random() < 0.15:  # a camera that blanks its edges
        jump_mm = cv2.morphologyEx(depth_mm, cv2.MORPH_GRADIENT, np.ones((2, 2), np.uint8))
        valid &= jump_mm < depth_mm * rng.uniform(0.03, 0.15)
    return valid


def make_batch(
    pool: ScenePool, glass: Tensor | None, size: int, rng: np.random.Generator, device: torch.device
) -> Batch:
    def stacked(images: Sequence[np.ndarray]) -> Tensor:
        return torch.from_numpy(np.stack(images)).to(device, torch.float32)

    shots = [pool.draw(rng) for _ in range(size)]
    actual, registered = (None, None) if glass is None else mounted_apertures(glass, size, rng)
    depth_mm, amplitude = render(shots, actual, stacked([_noise(shot, rng) for shot in shots]))
    mottles_mm = [procedural.random_mottle(rng, PATCH_PX) * shot.mottle_mm for shot in shots]
    depth_mm = (depth_mm + stacked(mottles_mm)).clamp(min=1)
    measured = zip(shots, depth_mm.detach().cpu().numpy(), amplitude.detach().cpu().numpy())
    depth_mm = depth_mm * stacked([_valid(*frame, rng) for frame in measured])
    truths = [shot.field.truth_mm for shot in shots]
    tiles = None if registered is None else registered.unflatten(-1, (9, 9))
    if tiles is not None:
        amplitude = amplitude / (_tiled(_moments(tiles))[:, 0] + MIN_THROUGHPUT)
    for n, shot in enumerate(shots):
        if rng.random() < (0.3 if shot.is_rough else 0.02):  # a file with no amplitude
            amplitude = amplitude.index_fill(0, torch.tensor([n], device=device), 1.0)
    images, tiles = _mirror(torch.stack([depth_mm, amplitude, stacked(truths)], 1), tiles, rng)
    unit_mm = torch.tensor([_unit_mm(*pair) for pair in zip(shots, truths)], device=device)
    return Batch(images[:, :1], images[:, 1:2], images[:, 2:], unit_mm.view(-1, 1, 1, 1), tiles)


def _mirror(
    images: Tensor, tiles: Tensor | None, rng: np.random.Generator
) -> tuple[Tensor, Tensor | None]:
    """Flip and transpose the rendered batch: eight scenes, and every way to mount the mask."""
    for axis in (0, 1):
        if rng.random() < 0.5:
            images = images.flip(2 + axis)
            if tiles is not None:
                tiles = tiles.flip(1 + axis, 3 + axis).roll(PATCH_PX, 1 + axis)
    if rng.random() < 0.5:
        images = images.mT
        tiles = None if tiles is None else tiles.permute(0, 2, 1, 4, 3)
    return images.contiguous(), tiles
