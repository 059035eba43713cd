"""A training run's checkpoint, from this release or an earlier one."""

from __future__ import annotations

import dataclasses
import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Sequence

import torch
from torch import Tensor, nn

from masktof_cam.errors import MaskTofError, check_format_version
from masktof_cam.formats.output import atomic_file
from masktof_cam.training.recipe import GATHERING_QUALITY, PAPER_ARCHS, Recipe

FORMAT_VERSION = 4
#: Earlier checkpoints state no version. Their nets have other heads, and in 1, another trunk too.
_FIRST_WITH_THIS_HEAD = 3
#: Version 3's first layer lacks our last input plane, which has a weight for each of 2 x 2 pixels.
_STEM, _WEIGHTS_OF_A_PLANE = "stem.matrix", 4


def load_weights(path: Path) -> dict[str, Any]:
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise MaskTofError(
            f"{path} is not a file of plain weights, and loading anything else could run code. "
            "Save it again with tensors only."
        ) from error
    except (RuntimeError, EOFError, KeyError, IndexError, ValueError) as error:
        raise MaskTofError(f"{path} is not a torch checkpoint, or is cut short.") from error
    if not isinstance(stored, dict):
        raise MaskTofError(f"{path} does not hold a dictionary of weights.")
    return stored


def _with_lip_plane(state: Any, stem_shape: torch.Size) -> Any:
    """The plane gets weights and a momentum of 0, so that the net gives what it gave."""
    if isinstance(state, dict):
        return {key: _with_lip_plane(value, stem_shape) for key, value in state.items()}
    if isinstance(state, Tensor) and state.shape == stem_shape:
        return nn.functional.pad(state, (0, _WEIGHTS_OF_A_PLANE))
    return state


def _has_mask(states: list[dict[str, Any]]) -> bool:
    return len(states) > 1 and "logits" in states[1]


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    format_version: int
    options: dict[str, Any]  # those of the recipe's fields that its release had
    steps_done: int
    states: list[dict[str, Any]]  # of the net, any mask, and then the optimisers

    @classmethod
    def read(cls, path: Path) -> Checkpoint:
        stored = load_weights(path)
        options, states, steps = (stored.get(key) for key in ("recipe", "states", "steps_done"))
        is_list = isinstance(states, list) and states and all(isinstance(s, dict) for s in states)
        if not (isinstance(options, dict) and is_list and isinstance(steps, int)):
            raise MaskTofError(f"{path} is not a checkpoint of `masktof-cam train`.")
        version = stored.get("format_version", 2 if "loss" in options else 1)
        check_format_version(version, FORMAT_VERSION, path)
        states = stored["states"]
        if version == 3 and isinstance(stem := states[0].get(_STEM), Tensor):
            states = [_with_lip_plane(state, stem.shape) for state in states]
            states[0]["lip.gains"] = torch.zeros(2)
            if not options.get("only_smoothing"):  # they come last in the last optimiser
                for group in states[-1].get("param_groups", ()):
                    group["params"].append(len(group["params"]))
        if version < FORMAT_VERSION and options.get("arch") == "quality" and _has_mask(states):
            options = {**options, "arch": GATHERING_QUALITY}
        return cls(path, version, options, steps, states)

    @property
    def has_todays_net(self) -> bool:
        return (
            self.format_version >= _FIRST_WITH_THIS_HEAD or self.options.get("arch") in PAPER_ARCHS
        )

    @property
    def mask_logits(self) -> Tensor | None:
        return self.states[1]["logits"] if _has_mask(self.states) else None

    def with_its_head(self, recipe: Recipe) -> Recipe:
        """To an earlier release, `--arch quality` meant the gathering head with a mask too."""
        is_renamed = (recipe.arch, self.options.get("arch")) == ("quality", GATHERING_QUALITY)
        return dataclasses.replace(recipe, arch=GATHERING_QUALITY) if is_renamed else recipe

    def check_options(self, recipe: Recipe) -> None:
        wanted = dataclasses.asdict(recipe)
        if any(wanted.get(name) != value for name, value in self.options.items()):
            raise MaskTofError(
                f"{self.path} was made with other options: {self.options}. "
                "Repeat those, or pass --overwrite to start again."
            )

    def load_into(self, parts: Sequence[Any]) -> None:
        try:
            for part, state in zip(parts, self.states):
                part.load_state_dict(state)
        except (KeyError, RuntimeError, ValueError) as error:
            raise self._mismatch() from error

    def load_trunk_into(self, net: nn.Module) -> None:
        """Layers that the stored trunk lacks keep their fresh weights."""
        trunk = {name: value for name, value in self.states[0].items() if name.startswith("trunk.")}
        try:
            unknown = net.load_state_dict(trunk, strict=False).unexpected_keys
        except RuntimeError as error:
            raise self._mismatch() from error
        if unknown or not trunk:
            raise self._mismatch()

    def _mismatch(self) -> MaskTofError:
        return MaskTofError(
            f"{self.path} is not a checkpoint of this net. It was made with --arch "
            f"{self.options.get('arch')} and --mask {self.options.get('mask')}."
        )


def save_checkpoint(
    path: Path, recipe: Recipe, steps_done: int, parts: Sequence[Any], overwrite: bool
) -> None:
    stored = {
        "format_version": FORMAT_VERSION,
        "recipe": dataclasses.asdict(recipe),
        "steps_done": steps_done,
        "states": [part.state_dict() for part in parts],
    }
    with atomic_file(path, overwrite) as stream:
        torch.save(stored, stream)
