"""A seeded, resumable training run."""

from __future__ import annotations

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from masktof_cam.errors import MaskTofError, warn
from masktof_cam.formats.model_files import TOFNET, load_mask
from masktof_cam.formats.output import atomic_file
from masktof_cam.model import mean_head
from masktof_cam.model.architectures import ARCHITECTURES, MASKED_ARCHITECTURES
from masktof_cam.model.net import RefiningNet
from masktof_cam.optics.mask import Mask
from masktof_cam.refine.allocator import reuse_freed_memory
from masktof_cam.training.checkpoints import Checkpoint, save_checkpoint
from masktof_cam.training.data.batches import Batch, make_batch
from masktof_cam.training.data.random_masks import random_glass
from masktof_cam.training.data.scene_pool import ScenePool
from masktof_cam.training.learned_mask import LearnedMask
from masktof_cam.training.losses.costs import Truth
from masktof_cam.training.losses.means import mean_loss
from masktof_cam.training.losses.surface import (
    confidence_loss,
    doubt_loss,
    gathering_loss,
    regression_loss,
    with_soft_gradient,
)
from masktof_cam.training.optimisers import WithoutBfloat16, net_optimisers
from masktof_cam.training.paper.losses import paper_loss
from masktof_cam.training.paper.net import PaperNet
from masktof_cam.training.paper.tofnet import RANGE_MM, TofNet
from masktof_cam.training.recipe import ANY_MASK, Recipe
from masktof_cam.training.recipe_files import weights_path

_MASK_LEARNING_RATE = 0.01
_WARM_UP_STEPS = 50
_DECAY_SHARE = 0.7
#: The mask learns in this part of the run: after the net has some skill, and early enough for
#: the net to settle on the final mask.
_MASK_LEARNS_FROM, _MASK_LEARNS_UNTIL = 0.08, 0.33
#: A net that is already trained skips this part of the schedule.
_GO_ON_FROM = 0.7
_PENALTY_WEIGHT = 10.0


class Trainer:
    def __init__(self, recipe: Recipe, device: torch.device) -> None:
        self.recipe, self._device = recipe, device
        self.steps_done = 0
        reuse_freed_memory()
        torch.manual_seed(recipe.seed)
        start = Checkpoint.read(weights_path(recipe.start_from)) if recipe.start_from else None
        self._mask = _make_mask(recipe, start)
        if self._mask is not None:
            self._mask.to(device)
        self.net = make_net(recipe, self.mask is not None).to(device)
        #: How far along the schedule the run begins.
        self._first_progress = 0.0
        if start is not None and start.has_todays_net:
            start.load_into([self.net])
            self._first_progress = _GO_ON_FROM
        elif start is not None and recipe.only_smoothing:
            raise MaskTofError(
                f"{start.path} is from an earlier release, so all of its net must train again. "
                "Leave out --only-smoothing."
            )
        elif start is not None:
            self._carry_over(start)
        # A mask that came with the checkpoint needs the scenes that a named one gets.
        has_stored_mask = self._mask is not None and recipe.mask == "none"
        mask = "stored" if has_stored_mask else recipe.mask
        self._batch_recipe = dataclasses.replace(recipe, mask=mask)
        self._pool = ScenePool(self._batch_recipe)
        self._optimisers = net_optimisers(self.net, recipe.only_smoothing)
        self._mask_optimiser = (
            torch.optim.Adam(self._mask.parameters(), _MASK_LEARNING_RATE, betas=(0.9, 0.995))
            if self._mask is not None and recipe.learn_mask
            else None
        )

    @property
    def mask(self) -> Mask | None:
        """For any mask, the one that is meant where none is named."""
        if self.recipe.mask == ANY_MASK:
            return load_mask()
        return None if self._mask is None else self._mask.to_mask()

    def _glass(self, rng: np.random.Generator) -> Tensor | None:
        if self.recipe.mask == ANY_MASK:
            tiles = np.array([random_glass(rng) for _ in range(self.recipe.batch)], np.float32)
            return torch.from_numpy(tiles).to(self._device)
        return None if self._mask is None else self._mask.glass()

    def step(self) -> float:
        """Train on one batch, which depends only on the seed and the step. Returns its loss."""
        share_done = self.steps_done / self.recipe.steps
        progress = self._first_progress + (1 - self._first_progress) * share_done
        rng = np.random.default_rng([self.recipe.seed, self.steps_done, 1])
        mask_learns = self.recipe.learn_mask and _MASK_LEARNS_FROM <= progress < _MASK_LEARNS_UNTIL
        with torch.set_grad_enabled(mask_learns):
            batch = make_batch(self._pool, self._glass(rng), self._batch_recipe, rng, self._device)
        loss = self.loss(batch, progress)
        if not loss.isfinite():
            raise MaskTofError(
                f"The loss is not finite at step {self.steps_done}. Try another --seed."
            )
        loss.backward()
        nn.utils.clip_grad_norm_(self.net.parameters(), 1.0)
        self.steps_done += 1
        rate_share = min(1, self.steps_done / _WARM_UP_STEPS, (1 - progress) / _DECAY_SHARE)
        for optimiser in self._optimisers:
            optimiser.param_groups[0]["lr"] = optimiser.defaults["lr"] * rate_share
            with contextlib.nullcontext() if self.recipe.bfloat16 else WithoutBfloat16():
                optimiser.step()
            optimiser.zero_grad()
        if mask_learns:
            self._step_mask(progress)
        return loss.item()

    def loss(self, batch: Batch, progress: float) -> Tensor:
        net, recipe, truth = self.net, self.recipe, Truth.of(batch, self.recipe.lip_cost)
        if not isinstance(net, RefiningNet):
            beside = batch.amplitude if isinstance(net, TofNet) else batch.mosaic()
            with torch.autocast(self._device.type, torch.bfloat16, recipe.bfloat16):
                refined_mm = net(batch.depth_mm, beside).float()
            if recipe.loss == "surface":
                return regression_loss(refined_mm, truth)
            return self._paper_loss(refined_mm, batch)
        of_mask, rings = batch.mask_inputs(net.architecture.aperture_terms), net.architecture.rings
        prediction = net(batch.depth_mm, batch.amplitude, *of_mask, bfloat16=recipe.bfloat16)
        if isinstance(prediction, mean_head.Prediction):
            if recipe.loss == "surface":
                return mean_loss(prediction, truth, progress, recipe.only_smoothing)
            doubt = doubt_loss(prediction.right_logit, prediction.unguarded_mm, truth)
            return self._paper_loss(prediction.unguarded_mm, batch) + doubt
        if recipe.loss == "surface":
            return gathering_loss(prediction, truth, rings, progress, recipe)
        refined_mm = with_soft_gradient(prediction, truth, rings)
        return self._paper_loss(refined_mm, batch) + confidence_loss(prediction, truth)

    def _paper_loss(self, refined_mm: Tensor, batch: Batch) -> Tensor:
        """Where a pixel has several true depths, the one closest to its measurement stands."""
        closest = (batch.truth_mm - batch.depth_mm.detach()).abs().argmin(1, keepdim=True)
        truth_mm = batch.truth_mm.gather(1, closest)
        valid = batch.depth_mm > 0
        if isinstance(self.net, TofNet):  # at its one frequency, farther depths wrap
            valid &= truth_mm < RANGE_MM
        return paper_loss(self.recipe.loss, refined_mm, truth_mm, valid)

    def _step_mask(self, progress: float) -> None:
        assert self._mask is not None and self._mask_optimiser is not None
        (_PENALTY_WEIGHT * self._mask.penalty()).backward()
        remaining = (_MASK_LEARNS_UNTIL - progress) / (_MASK_LEARNS_UNTIL - _MASK_LEARNS_FROM)
        self._mask_optimiser.param_groups[0]["lr"] = _MASK_LEARNING_RATE * min(1, 2 * remaining)
        self._mask_optimiser.step()
        self._mask_optimiser.zero_grad()
        self._mask.restrain()

    def _stateful(self) -> list[Any]:
        parts = (self.net, self._mask, self._mask_optimiser, *self._optimisers)
        return [part for part in parts if part is not None]

    def save(self, path: Path) -> None:
        save_checkpoint(path, self.recipe, self.steps_done, self._stateful(), overwrite=True)

    def save_weights(self, path: Path, overwrite: bool) -> None:
        """A checkpoint without the optimisers' state, which is enough to start from."""
        parts = [part for part in (self.net, self._mask) if part is not None]
        save_checkpoint(path, self.recipe, self.steps_done, parts, overwrite)

    def resume(self, path: Path) -> None:
        stored = Checkpoint.read(path)
        stored.check_options(self.recipe)
        if stored.has_todays_net:
            stored.load_into(self._stateful())
            self.steps_done = stored.steps_done
            return
        if self._mask is not None and stored.mask_logits is not None:
            self._mask.load_state_dict({"logits": stored.mask_logits})
        self._carry_over(stored)
        # This run's checkpoint will take its name, and only the earlier release can use its head.
        kept = path.with_suffix(f".version-{stored.format_version}.pt")
        if not kept.exists():
            with atomic_file(kept, overwrite=False) as stream:
                stream.write(path.read_bytes())

    def _carry_over(self, stored: Checkpoint) -> None:
        """Takes what still fits from an earlier net. The rest needs the whole schedule."""
        carried = []
        if stored.format_version > 1:
            stored.load_trunk_into(self.net)
            carried.append("trunk")
        logits, mask = stored.mask_logits, self._mask
        if mask is not None and logits is not None and torch.equal(mask.logits.cpu(), logits):
            carried.append("mask")
        self._first_progress = 0.0
        what = f"Only its {' and '.join(carried)}" if carried else "Nothing"
        warn(
            f"{stored.path} is from an earlier release, with another net. {what} carried over, "
            "and training starts from step 0."
        )


def _make_mask(recipe: Recipe, start: Checkpoint | None) -> LearnedMask | None:
    """The mask of the checkpoint that the run starts from, unless the recipe names another."""
    if recipe.mask == ANY_MASK:
        return None
    logits = None if start is None else start.mask_logits
    if start and logits is not None and recipe.mask in ("none", start.options.get("mask")):
        mask = LearnedMask(Mask.from_glass((logits > 0).numpy()), start.options.get("light_share"))
        mask.load_state_dict({"logits": logits})
        return mask
    if recipe.mask == "none":
        return None
    named = load_mask(recipe.mask, recipe.tile_px, recipe.seed)
    return LearnedMask(named.for_glass(), recipe.light_share)


def make_net(recipe: Recipe, has_mask: bool) -> nn.Module:
    if recipe.arch == TOFNET:
        return TofNet()
    if recipe.arch not in MASKED_ARCHITECTURES:
        return PaperNet(recipe.arch)
    plain = ARCHITECTURES.get(recipe.arch, ARCHITECTURES["quality"])
    architecture = MASKED_ARCHITECTURES[recipe.arch] if has_mask else plain
    if not recipe.mask_input:
        architecture = dataclasses.replace(architecture, aperture_terms=0)
    return RefiningNet(architecture)
