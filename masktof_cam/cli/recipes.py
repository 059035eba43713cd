"""The options of `train` that make up a recipe, from the command line and from recipe files."""

from __future__ import annotations

import dataclasses
from typing import Any, Callable

import click

from masktof_cam.cli import options
from masktof_cam.errors import MaskTofError, UsageError
from masktof_cam.training.recipe import (
    ANY_MASK,
    ARCHS,
    CAMERA_FIELDS,
    PAPER_ARCHS,
    SHIPPED_RECIPES,
    Recipe,
)

_CAMERA, _MASKS, _STUDIES = "Your camera", "Masks", "Studies"
RARE_GROUPS = (_MASKS, _STUDIES)
#: How long a shipped model trains further, unless a length is given.
_ADAPTING_STEPS = 3000
_POSITIVE = click.IntRange(min=1)


def _setting(group: str, flag: str, **details: Any) -> options.Decorator:
    name = flag.partition("/")[0][2:].replace("-", "_")
    return options.in_group(group, flag, default=getattr(Recipe, name), **details)


def _range(flag: str, least: float, most: float, text: str) -> options.Decorator:
    return _setting(
        _CAMERA, flag, type=options.Number(least, most), nargs=2, metavar="LOW HIGH", help=text
    )


_OPTIONS = [
    _setting(
        "Options",
        "--start-from",
        metavar="FILE.pt|NAME",
        help=f"Train {', '.join(SHIPPED_RECIPES)} or a checkpoint further, with its mask unless "
        "--mask names another.",
    ),
    _setting("Options", "--arch", type=click.Choice(ARCHS)),
    _setting("Options", "--steps", type=_POSITIVE),
    _setting("Options", "--batch", type=_POSITIVE, help="64 x 64 patches per step."),
    _setting("Options", "--scenes", type=_POSITIVE, help="Procedural scenes, up to 1 MB each."),
    _setting("Options", "--seed", type=click.IntRange(min=0)),
    _range("--blur-px", 0.05, 5, "The sigma of the lens's blur."),
    _range("--noise-percent", 0.001, 20, "The noise on a mid-grey surface, over its depth."),
    _range("--depth-mm", 100, 20_000, "The distance of the background."),
    _range("--frequency-mhz", 1, 1000, "The modulation frequency."),
    _setting(
        _CAMERA,
        "--wrong-turn-share",
        type=options.Number(0, 1),
        help="Of the training images with a wide gap, the share in which a band along it is "
        "unwrapped wrongly.",
    ),
    _setting(
        _MASKS,
        "--mask",
        help="none for an ordinary camera, any for a model that takes every mask, or one mask: "
        "mixed, a .npy file, a model, or a pattern such as disc:5.",
    ),
    _setting(
        _MASKS, "--learn-mask", is_flag=True, help="Start from --mask and learn it with the net."
    ),
    _setting(
        _MASKS,
        "--tile-px",
        type=click.IntRange(2, 96),
        help="The mask repeats after this many pixels.",
    ),
    _setting(
        _MASKS,
        "--light-share",
        type=options.Number(0.001, 0.99),
        help="Hold a learned mask to this share of the light.",
    ),
    _setting(_MASKS, "--mask-input/--no-mask-input", help="Tell the net each pixel's aperture."),
    _setting(
        _MASKS,
        "--aligned-share",
        type=options.Number(0, 1),
        help="The share of training images with a perfectly aligned mask.",
    ),
    _setting(
        _STUDIES,
        "--loss",
        type=click.Choice(["surface", "paper", "l1", "chamfer", "tofnet"]),
        help="Our own loss, the Mask-ToF paper's, either of that one's two terms, or ToFNet's, "
        "which is that net's default.",
    ),
    _setting(
        _STUDIES,
        "--lip-cost",
        type=options.Number(0, 1000),
        help="What our loss adds for a point that ends before every surface around it.",
    ),
    _setting(
        _STUDIES,
        "--nudge-weight",
        type=options.Number(0, 10),
        help="How strongly wrong points that do not yet move are taught their nudge.",
    ),
    _setting(
        _STUDIES,
        "--defocused-share",
        type=options.Number(0, 1),
        help="The share of training images that are out of focus, as in the paper.  [default: "
        "0.85 with a mask, else 0.2]",
    ),
    _setting(
        _STUDIES,
        "--light-fields",
        multiple=True,
        type=click.Path(exists=True, file_okay=False),
        help="A folder of 4D Light Field Benchmark scenes, to supply half of the patches.",
    ),
    _setting(
        _STUDIES,
        "--only-smoothing",
        is_flag=True,
        help="With --start-from, train only how strongly the net smooths, above all on steep "
        "slopes.",
    ),
    _setting(
        _STUDIES,
        "--bfloat16",
        is_flag=True,
        help="Train in 16-bit floats, which some processors run faster.",
    ),
]


def recipe_options(command: Callable[..., Any]) -> Callable[..., Any]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def _from_file(name: str) -> dict[str, Any]:
    """Each value is converted and checked by the option of the same name."""
    from masktof_cam.training.recipe_files import read_recipe

    context, settings = click.get_current_context(), {}
    by_name = {option.name: option for option in context.command.params}
    for key, value in read_recipe(name).items():
        option, values = by_name[key], value if isinstance(value, list) else [value]
        if not option.multiple and len(values) != option.nargs:
            wanted = "one value" if option.nargs == 1 else "a list of two, [LOW, HIGH]"
            raise MaskTofError(f"In {name}, {key} takes {wanted}, not {value!r}.")
        try:
            converted = tuple(option.type.convert(each, option, context) for each in values)
        except click.BadParameter as error:
            raise MaskTofError(f"In {name}, {key} is wrong: {error.message}") from error
        settings[key] = converted if option.multiple or option.nargs > 1 else converted[0]
    return settings


def _inherited(start_from: str) -> dict[str, Any]:
    """From a shipped model, its whole recipe. From a checkpoint, its net and what it was for."""
    from masktof_cam.training.checkpoints import Checkpoint
    from masktof_cam.training.recipe_files import weights_path

    if start_from in SHIPPED_RECIPES:
        return {**_from_file(start_from), "steps": _ADAPTING_STEPS, "scenes": _ADAPTING_STEPS}
    stored = Checkpoint.read(weights_path(start_from)).options
    any_mask = ["mask"] if stored.get("mask") == ANY_MASK else []
    names = "arch", *CAMERA_FIELDS, "wrong_turn_share", *any_mask
    return {name: stored[name] for name in names if name in stored}


def _check(recipe: Recipe) -> None:
    if recipe.mask == ANY_MASK and recipe.arch in PAPER_ARCHS:
        raise UsageError("The paper's nets are trained for one mask. Name it with --mask.")
    if recipe.learn_mask and recipe.mask in ("none", ANY_MASK):
        raise UsageError("--learn-mask needs a start, such as --mask gaussian or --mask open.")
    if recipe.start_from and recipe.learn_mask:
        raise UsageError("--start-from keeps the mask as it is, so it cannot --learn-mask.")
    is_ours = recipe.loss == "surface" and recipe.arch not in PAPER_ARCHS
    if recipe.only_smoothing and not (recipe.start_from and is_ours):
        raise UsageError(
            "--only-smoothing needs --start-from, and cannot go with the paper's nets or losses."
        )
    if recipe.light_share and not recipe.learn_mask:
        raise UsageError("--light-share applies only with --learn-mask.")
    if recipe.arch == "paper-global" and recipe.batch < 2:
        raise UsageError(
            "paper-global shrinks a patch to one value, so it needs --batch 2 or more."
        )
    for name, (low, high) in dataclasses.asdict(recipe.camera).items():
        if low > high:
            flag = "--" + name.replace("_", "-")
            raise UsageError(f"{flag} goes from low to high, not from {low:g} to {high:g}.")


def chosen_recipe(recipe_name: str | None, settings: dict[str, Any]) -> Recipe:
    """Options override the recipe's file, which overrides what the run starts from."""
    from masktof_cam.formats.inputs import protected

    context = click.get_current_context()
    chosen = _from_file(recipe_name) if recipe_name else {}
    for name, value in settings.items():
        if context.get_parameter_source(name) is not click.core.ParameterSource.DEFAULT:
            chosen[name] = value
    if "start_from" in chosen:
        chosen = {**_inherited(chosen["start_from"]), **chosen}
    if chosen.get("arch") == "tofnet":
        chosen.setdefault("loss", "tofnet")
    recipe = Recipe(**chosen)
    _check(recipe)
    context.with_resource(protected(filter(None, (recipe.start_from, recipe.mask))))
    return recipe
