"""Training batches: scenes through the simulated camera, with the defects of real captures."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from masktof_cam.evaluation.capture_metrics import settled_points
from masktof_cam.evaluation.real_lens_metrics import miss_mm
from masktof_cam.optics.apertures import (
    MIN_THROUGHPUT,
    MOMENT_BASIS,
    describe_apertures,
    widest_in_block,
)
from masktof_cam.simulation import defects
from masktof_cam.simulation.layers import PATCH_PX, Shot
from masktof_cam.simulation.shapes import log_uniform
from masktof_cam.training.data.crests import crest_pixels
from masktof_cam.training.data.scene_pool import ScenePool
from masktof_cam.training.data.simulator import render
from masktof_cam.training.learned_mask import mounted_apertures
from masktof_cam.training.recipe import ANY_MASK, Recipe

_BEYOND_REPAIR_SHARE = 0.06
_BLOCK_ALIGNED_SHARE = 0.88


@dataclass(frozen=True)
class Batch:
    """N x planes x H x W images."""

    depth_mm: Tensor  # 0 in holes
    amplitude: Tensor  # 0 everywhere if there is none
    #: A pixel's true depths, as the two ends of its near group and then of its far one.
    truth_mm: Tensor
    is_crest: Tensor  # 1 where the pixel stands for a thin thing
    is_lost: Tensor  # 1 where the measurement is only noise; `truth_mm` then repeats it
    is_real_lens: Tensor  # N x 1 x 1 x 1
    tiles: Tensor | None  # N x T x T x 9 x 9 registered apertures, repeating over the image

    def mask_inputs(self, terms: int) -> tuple[Tensor | None, Tensor | None]:
        """What a gathering net reads of the mask: throughput and apertures, as planes of blocks."""
        if self.tiles is None:
            return None, None
        moments = _moments(self.tiles)
        throughput = functional.pixel_unshuffle(_tiled(moments[:, :1]), 2) + MIN_THROUGHPUT
        if not terms:
            return throughput, None
        described = torch.stack(describe_apertures(*moments[:, :terms].unbind(1)), 1)
        return throughput, functional.pixel_unshuffle(_tiled(described), 2)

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


def _depth_factors(shot: Shot, amplitude: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """0 for a hole, and anything but 1 for a stray."""
    factors = np.ones(amplitude.shape)
    if not shot.is_rough:
        return factors
    if rng.random() < 0.4:
        is_stray = rng.random(factors.shape) < log_uniform(rng, 1e-3, 0.03)
        factors[is_stray] = np.exp(rng.normal(0, 0.7, is_stray.sum()))
    factors *= amplitude > shot.noise_counts * rng.uniform(2, 8)  # the confidence threshold
    return factors * ~defects.random_holes(rng, PATCH_PX) if rng.random() < 0.6 else factors


def _defocused_images(
    pool: ScenePool, count: int, apertures: Tensor | None, rng: np.random.Generator, to: Any
) -> Tensor:
    shots = [pool.draw_shot(rng) for _ in range(count)]
    noise = rng.standard_normal((count, PATCH_PX, PATCH_PX, 2), np.float32)
    depth_mm, amplitude = render(shots, apertures, to(noise))
    seen = zip(shots, amplitude.detach().cpu().numpy())
    depth_mm = depth_mm * to([_depth_factors(shot, light, rng) for shot, light in seen])
    has_amplitude = [rng.random() > (0.3 if shot.is_rough else 0.02) for shot in shots]
    amplitude = amplitude * to(has_amplitude).view(-1, 1, 1)
    truth_mm = to([shot.field.truth_mm for shot in shots])
    return torch.stack([depth_mm, amplitude, *[truth_mm] * 4, *[truth_mm * 0] * 2], 1)


def _real_lens_planes(capture: defects.Capture) -> np.ndarray:
    samples_mm = capture.samples_mm
    nearest_mm, farthest_mm = samples_mm.min(0), samples_mm.max(0)
    is_near = samples_mm <= (nearest_mm + farthest_mm) / 2
    truth_mm = np.stack(
        [
            nearest_mm,
            np.where(is_near, samples_mm, nearest_mm).max(0),
            np.where(is_near, farthest_mm, samples_mm).min(0),
            farthest_mm,
        ]
    )
    # Glare can shift a whole region. A net that learned to undo that would throw good points too.
    is_lost = capture.is_lost | (
        settled_points(capture.depth_mm)
        & (miss_mm(capture.depth_mm, samples_mm) > _BEYOND_REPAIR_SHARE * capture.depth_mm)
    )
    np.copyto(truth_mm, capture.depth_mm, where=is_lost & (capture.depth_mm > 0))
    is_crest = crest_pixels(capture.depth_mm, nearest_mm) & ~is_lost
    return np.stack([capture.depth_mm, capture.amplitude, *truth_mm, is_crest, is_lost])


def _real_lens_images(
    pool: ScenePool, count: int, apertures: Tensor | None, rng: np.random.Generator, to: Any
) -> Tensor:
    """In focus, all views see the same, so a mask only makes each pixel dimmer and noisier."""
    if apertures is None:
        return to([_real_lens_planes(pool.draw_capture(rng)) for _ in range(count)])
    throughputs = _tiled(apertures.detach().mean(3)[:, None])[:, 0]
    captures = (pool.draw_capture(rng, each) for each in throughputs.cpu().numpy())
    images = to([_real_lens_planes(capture) for capture in captures])
    # Some files hold amplitude that a flat field has already been divided out of.
    images[:, 1] *= 1 + to(rng.random(count) < 0.8).view(-1, 1, 1) * (throughputs - 1)
    return images


def make_batch(
    pool: ScenePool,
    glass: Tensor | None,
    recipe: Recipe,
    rng: np.random.Generator,
    device: torch.device,
) -> Batch:
    def to(values: Any) -> Tensor:
        return torch.from_numpy(np.asarray(values, np.float32)).to(device)

    size = recipe.batch
    actual = registered = None
    if glass is not None:
        actual, registered = mounted_apertures(glass, size, recipe.aligned_share, rng)
    defocused = int(size * recipe.share_defocused + rng.random())
    parts = [
        make(pool, len(range(size)[chosen]), None if actual is None else actual[chosen], rng, to)
        for make, chosen in (
            (_defocused_images, slice(0, defocused)),
            (_real_lens_images, slice(defocused, size)),
        )
        if range(size)[chosen]
    ]
    tiles = None if registered is None else registered.unflatten(-1, (9, 9))
    images, tiles = _mirror(torch.cat(parts), tiles, rng)
    if tiles is not None and recipe.mask == ANY_MASK:
        _align_blocks(images, tiles, rng)
    depth_mm, amplitude, truth_mm, is_crest, is_lost = (
        part.contiguous() for part in images.split([1, 1, 4, 1, 1], 1)
    )
    is_real_lens = to(np.arange(size) >= defocused).view(-1, 1, 1, 1)
    answers = truth_mm.detach(), is_crest.detach(), is_lost.detach()
    return Batch(depth_mm, amplitude, *answers, is_real_lens, tiles)


def _align_blocks(images: Tensor, tiles: Tensor, rng: np.random.Generator) -> None:
    """As a refiner does, in place. A net learns far sooner if wide pixels keep to one place.

    Some images stay as they are, since a mask that is turned has every place somewhere.
    """
    for image, tile in zip(images, tiles):
        shift = widest_in_block(tile.sum((2, 3)))
        if any(shift) and rng.random() < _BLOCK_ALIGNED_SHARE:
            image[:], tile[:] = image.roll(shift, (1, 2)), tile.roll(shift, (0, 1))
            image[:2, : shift[0]] = image[:2, :, : shift[1]] = 0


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
