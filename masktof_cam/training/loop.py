"""A seeded, resumable training run."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from masktof_cam.errors import MaskTofError
from masktof_cam.formats.mask_patterns import pattern_mask
from masktof_cam.formats.output import atomic_file
from masktof_cam.optics.mask import Mask
from masktof_cam.refine.allocator import reuse_freed_memory
from masktof_cam.training.batches import Batch, make_batch
from masktof_cam.training.checkpoints import load_weights
from masktof_cam.training.learned_mask import LearnedMask
from masktof_cam.training.losses import (
    Truth,
    choosing_loss,
    confidence_loss,
    log_chances,
    regression_loss,
)
from masktof_cam.training.net import ARCHITECTURES, ChoosingNet
from masktof_cam.training.paper_losses import paper_loss
from masktof_cam.training.paper_net import PaperNet
from masktof_cam.training.recipe import Recipe
from masktof_cam.training.scene_pool import ScenePool

_LEARNING_RATE = 8e-3
_PAPER_LEARNING_RATE = 5e-4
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
        self._mask: LearnedMask | None = None
        if recipe.mask != "none":
            start = pattern_mask(recipe.mask, recipe.tile_px, np.random.default_rng(recipe.seed))
            self._mask = LearnedMask(start, recipe.light_share).to(device)
        self.net = _make_net(recipe).to(device)
        if recipe.start_from is not None:
            _load_states([self.net], Path(recipe.start_from))
        self._pool = ScenePool(
            recipe.scenes,
            recipe.share_defocused,
            recipe.seed,
            [Path(path) for path in recipe.light_fields],
        )
        self._optimisers = _net_optimisers(self.net)
        self._mask_optimiser = (
            torch.optim.Adam(self._mask.parameters(), _MASK_LEARNING_RATE, betas=(0.9, 0.995))
            if self._mask is not None and recipe.learn_mask
            else None
        )

    @property
    def mask(self) -> Mask | None:
        return None if self._mask is None else self._mask.to_mask()

    def step(self) -> float:
        """Train on one batch, which depends only on the seed and the step. Returns its loss."""
        progress = self.steps_done / self.recipe.steps
        if self.recipe.start_from is not None:
            progress = _GO_ON_FROM + (1 - _GO_ON_FROM) * progress
        rng = np.random.default_rng([self.recipe.seed, self.steps_done, 1])
        mask_learns = self.recipe.learn_mask and _MASK_LEARNS_FROM <= progress < _MASK_LEARNS_UNTIL
        with torch.set_grad_enabled(mask_learns):
            glass = None if self._mask is None else self._mask.glass()
            batch = make_batch(self._pool, glass, self.recipe, rng, self._device)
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
            optimiser.step()
            optimiser.zero_grad()
        if mask_learns:
            self._step_mask(progress)
        return loss.item()

    def loss(self, batch: Batch, progress: float) -> Tensor:
        net, recipe, truth = self.net, self.recipe, Truth.of(batch)
        if isinstance(net, PaperNet):
            with torch.autocast(self._device.type, torch.bfloat16, recipe.bfloat16):
                refined_mm = net(batch.depth_mm, batch.mosaic()).float()
            if recipe.loss == "surface":
                return regression_loss(refined_mm, truth)
            return self._paper_loss(refined_mm, batch)
        inputs = batch.depth_mm, batch.amplitude, *batch.mask_inputs(net.aperture_terms)
        proposals = net.propose(*inputs, recipe.bfloat16)
        if recipe.loss == "surface":
            return choosing_loss(proposals, truth, progress)
        # The paper's losses take one depth, so the choice is made hard and given a soft gradient.
        chance = log_chances(proposals).exp()
        moves, goes_near = (proposals.move_logit > 0).float(), proposals.near_logit > 0
        chosen = torch.stack([1 - moves, moves * goes_near, moves * ~goes_near])
        refined_mm = ((chosen + chance - chance.detach()) * proposals.depths_mm).sum(0)
        loss = self._paper_loss(nn.functional.pixel_shuffle(refined_mm, 2), batch)
        return loss + confidence_loss(proposals, truth.miss(proposals.depths_mm.detach()), truth)

    def _paper_loss(self, refined_mm: Tensor, batch: Batch) -> Tensor:
        """Where a pixel has several true depths, the one closest to its measurement stands."""
        closest = (batch.truth_mm - batch.depth_mm.detach()).abs().argmin(1, keepdim=True)
        truth_mm = batch.truth_mm.gather(1, closest)
        return paper_loss(self.recipe.loss, refined_mm, truth_mm, batch.depth_mm > 0)

    def _step_mask(self, progress: float) -> None:
        assert self._mask is not None and self._mask_optimiser is not None
        (_PENALTY_WEIGHT * self._mask.penalty()).backward()
        remaining = (_MASK_LEARNS_UNTIL - progress) / (_MASK_LEARNS_UNTIL - _MASK_LEARNS_FROM)
        self._mask_optimiser.param_groups[0]["lr"] = _MASK_LEARNING_RATE * min(1, 2 * remaining)
        self._mask_optimiser.step()
        self._mask_optimiser.zero_grad()
        with torch.no_grad():
            self._mask.logits.clamp_(-2, 2)  # so that no cell is beyond changing its mind

    def _stateful(self) -> list[Any]:
        parts = (self.net, self._mask, self._mask_optimiser, *self._optimisers)
        return [part for part in parts if part is not None]

    def save(self, path: Path) -> None:
        stored = {
            "recipe": dataclasses.asdict(self.recipe),
            "steps_done": self.steps_done,
            "states": [part.state_dict() for part in self._stateful()],
        }
        with atomic_file(path, overwrite=True) as stream:
            torch.save(stored, stream)

    def resume(self, path: Path) -> None:
        stored = load_weights(path)
        if {**dataclasses.asdict(Recipe()), **stored.get("recipe", {})} != dataclasses.asdict(
            self.recipe
        ):
            raise MaskTofError(
                f"{path} was made with other options: {stored.get('recipe')}. "
                "Repeat those, or pass --overwrite to start again."
            )
        _load_states(self._stateful(), path)
        self.steps_done = stored["steps_done"]


def _load_states(parts: list[Any], path: Path) -> None:
    try:
        for part, state in zip(parts, load_weights(path)["states"]):
            part.load_state_dict(state)
    except (KeyError, RuntimeError, ValueError) as error:
        raise MaskTofError(f"{path} is not a checkpoint of this net, from this release.") from error


def _make_net(recipe: Recipe) -> ChoosingNet | PaperNet:
    if recipe.arch not in ARCHITECTURES:
        return PaperNet(recipe.arch)
    architecture = ARCHITECTURES[recipe.arch]
    is_told = recipe.mask != "none" and recipe.mask_input
    return ChoosingNet(architecture, architecture.aperture_terms * is_told)


def _net_optimisers(net: nn.Module) -> list[torch.optim.Optimizer]:
    if isinstance(net, PaperNet):
        return [torch.optim.Adam(net.parameters(), _PAPER_LEARNING_RATE)]
    matrices = [value for name, value in net.named_parameters() if name.endswith("matrix")]
    others = [value for name, value in net.named_parameters() if not name.endswith("matrix")]
    return [
        torch.optim.Muon(
            matrices,
            _LEARNING_RATE,
            weight_decay=0.08,
            momentum=0.9,
            adjust_lr_fn="match_rms_adamw",
        ),
        torch.optim.AdamW(others, _LEARNING_RATE, betas=(0.9, 0.99), weight_decay=0.02, fused=True),
    ]
