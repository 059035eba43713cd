"""The patches that training draws from."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from masktof_cam.errors import MaskTofError
from masktof_cam.evaluation.scenes import find_scene_folders, load_scene
from masktof_cam.simulation import clutter, defects, layers, tof
from masktof_cam.simulation.layers import PATCH_PX, Shot
from masktof_cam.simulation.lightfield import LightField
from masktof_cam.simulation.solids import Surfaces
from masktof_cam.training.recipe import Recipe


class ScenePool:
    """Procedural patches, drawn on first use and kept, mixed with crops of users' light fields."""

    def __init__(self, recipe: Recipe) -> None:
        self._patch_count = max(1, round(recipe.scenes * recipe.share_defocused))
        self._surfaces_count = max(1, recipe.scenes - self._patch_count)
        self._seed, self._camera = recipe.seed, recipe.camera
        self._wrong_turn_share = recipe.wrong_turn_share
        self._patches: dict[int, layers.Patch] = {}
        self._surfaces: dict[int, Surfaces] = {}
        self._fields = [
            load_scene(folder)
            for path in recipe.light_fields
            for folder in find_scene_folders(Path(path))
        ]
        if any(min(field.seen.shape[1:]) < PATCH_PX for field in self._fields):
            raise MaskTofError(f"Light fields for training must be at least {PATCH_PX} px a side.")

    def draw_shot(self, rng: np.random.Generator) -> Shot:
        """For a lens that is out of focus, as in the paper."""
        if self._fields and rng.random() < 0.5:
            return _random_crop(self._fields[rng.integers(len(self._fields))], rng)
        number = int(rng.integers(self._patch_count))
        if number not in self._patches:
            self._patches[number] = layers.random_patch(np.random.default_rng([self._seed, number]))
        return layers.stage(self._patches[number], rng)

    def draw_capture(
        self, rng: np.random.Generator, throughput: np.ndarray | None = None
    ) -> defects.Capture:
        """For a real lens."""
        number = int(rng.integers(self._surfaces_count))
        if number not in self._surfaces:
            own = np.random.default_rng([self._seed, number, 2])
            self._surfaces[number] = clutter.random_surfaces(own, PATCH_PX)
        return defects.random_capture(
            self._surfaces[number], self._camera, rng, throughput, self._wrong_turn_share
        )


def _random_crop(field: LightField, rng: np.random.Generator) -> Shot:
    top, left = (rng.integers(side - PATCH_PX + 1) for side in field.seen.shape[1:])
    seen = field.seen[:, top : top + PATCH_PX, left : left + PATCH_PX]
    crop = LightField(
        field.depth_mm[seen].ravel(),
        field.light[seen].ravel(),
        np.arange(seen.size).reshape(seen.shape),
    )
    return Shot(crop, noise_counts=tof.NOISE_COUNTS * rng.uniform(0.75, 1.25))
