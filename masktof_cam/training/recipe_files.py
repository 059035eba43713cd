"""Recipes as YAML files, and the recipes and weights that are shipped."""

from __future__ import annotations

import dataclasses
import difflib
from pathlib import Path
from typing import Dict, List, Union

import yaml

from masktof_cam.errors import MaskTofError, first_line
from masktof_cam.formats.model_files import models_folder
from masktof_cam.formats.text import read_text
from masktof_cam.training.recipe import SHIPPED_RECIPES, Recipe

#: Each setting as it was written. The command line converts it as it does the same option.
Settings = Dict[str, Union[str, List[str]]]
_MAX_BYTES = 1 << 20
_KEYS = [field.name for field in dataclasses.fields(Recipe)]


def _own_or_shipped(name: str, folder: str, suffix: str) -> Path:
    return models_folder() / folder / (name + suffix) if name in SHIPPED_RECIPES else Path(name)


def recipe_path(name: str) -> Path:
    return _own_or_shipped(name, "recipes", ".yaml")


def weights_path(name: str) -> Path:
    """What `--start-from` names."""
    path = _own_or_shipped(name, "weights", ".pt")
    shipped = ", ".join(SHIPPED_RECIPES)
    ways = f"NAME.checkpoint.pt, which `train` leaves beside NAME.onnx, or one of {shipped}"
    if path.suffix.lower() == ".onnx":
        raise MaskTofError(
            f"{path} is an exported model, which cannot train on. Start from {ways}."
        )
    if not path.is_file():
        raise MaskTofError(f"There is no {path} to start from. Name a file such as {ways}.")
    return path


def _top_level(path: Path) -> list[tuple[yaml.Node, yaml.Node]]:
    """As nodes, which keep a key that is given twice, and each one's line."""
    try:
        document = yaml.compose(read_text(path, _MAX_BYTES).expandtabs(4), yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise MaskTofError(f"Line {line} of {path} is not YAML: {error.problem}.") from error
    except (yaml.YAMLError, RecursionError) as error:
        raise MaskTofError(f"{path} is not YAML: {first_line(error)}") from error
    if not isinstance(document, yaml.MappingNode):
        raise MaskTofError(f"{path} is not a recipe, which has lines such as `steps: 3000`.")
    return document.value


def _beside(recipe: Path, key: str, text: str) -> str:
    """A file that a recipe names lies relative to that recipe."""
    is_file = {
        "start_from": text not in SHIPPED_RECIPES,
        "mask": text.lower().endswith((".npy", ".onnx")),
        "light_fields": True,
    }
    return str(recipe.parent / text) if is_file.get(key) else text


def read_recipe(name: str) -> Settings:
    """Of a shipped model, or from a file. The keys are `train`'s options."""
    path = recipe_path(name)
    settings: Settings = {}
    for key_node, node in _top_level(path):
        key = str(key_node.value).replace("-", "_")
        where = f"Line {key_node.start_mark.line + 1} of {path}"
        if key not in _KEYS:
            close = difflib.get_close_matches(key, _KEYS, 1, 0.5) or _KEYS
            raise MaskTofError(f"{where} has an unknown key, {key!r}. Use {', '.join(close)}.")
        if key in settings:
            raise MaskTofError(f"{where} sets {key} a second time.")
        is_list = isinstance(node, yaml.SequenceNode)
        items = node.value if is_list else [node]
        if not all(isinstance(item, yaml.ScalarNode) and item.value for item in items):
            raise MaskTofError(f"{where} must give {key} one value, or a list such as [1, 2].")
        texts = [_beside(path, key, item.value) for item in items]
        settings[key] = texts if is_list else texts[0]
    return settings
