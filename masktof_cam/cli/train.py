"""masktof-cam train"""

from __future__ import annotations

import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from masktof_cam.cli import options
from masktof_cam.cli.outputs import reserve
from masktof_cam.cli.recipes import RARE_GROUPS, chosen_recipe, recipe_options
from masktof_cam.errors import MaskTofError, UsageError, import_extra
from masktof_cam.training.recipe import ANY_MASK

if TYPE_CHECKING:
    from masktof_cam.training.loop import Trainer

_CHECKPOINT_EVERY_S = 60


@options.command("train --start-from open --noise-percent 0.5 2 -o mine.onnx", *RARE_GROUPS)
@options.output_file("The ONNX model. A learned mask goes beside it, as NAME.mask.npy.")
@click.option(
    "--recipe",
    "recipe_name",
    metavar="FILE.yaml|NAME",
    help="Take the settings from this file, or a shipped model's. Options override it.",
)
@recipe_options
@click.option("--device", type=click.Choice(["auto", "cuda", "cpu"]), default="auto")
@click.option("--threads", type=click.IntRange(min=1), help="CPU threads.  [default: all]")
@click.option(
    "--weights",
    "weights_output",
    type=options.FILE,
    help="Also write the weights alone to this file, for --start-from.",
)
@click.option("--resume", is_flag=True, help="Go on from NAME.checkpoint.pt.")
@options.overwrite
def command(
    output: Path,
    recipe_name: str | None,
    device: str,
    threads: int | None,
    weights_output: Path | None,
    resume: bool,
    overwrite: bool,
    **settings: Any,
) -> None:
    """Train a model, and perhaps a mask, on simulated scenes."""
    torch = import_extra("torch", "train")
    from masktof_cam.formats.claims import check_replaceable
    from masktof_cam.formats.mask_files import write_mask_npy
    from masktof_cam.model.export import export_onnx
    from masktof_cam.training.checkpoints import Checkpoint
    from masktof_cam.training.loop import Trainer
    from masktof_cam.training.recipe_files import weights_path

    recipe = chosen_recipe(recipe_name, settings)
    checkpoint, mask_path = output.with_suffix(".checkpoint.pt"), output.with_suffix(".mask.npy")
    if checkpoint.exists() and not (resume or overwrite):
        raise MaskTofError(
            f"{checkpoint} exists. Pass --resume to go on, or --overwrite to restart."
        )
    if resume and not checkpoint.exists():
        raise MaskTofError(f"There is no {checkpoint} to resume from.")
    for stored in filter(None, (recipe.start_from, str(checkpoint) if resume else None)):
        recipe = Checkpoint.read(weights_path(stored)).with_its_head(recipe)
    if weights_output in (output, checkpoint, mask_path):
        raise UsageError(f"--weights cannot be {weights_output}, which this run writes anyway.")
    reserve(overwrite, output, weights_output, mask_path if recipe.learn_mask else None)
    check_replaceable(checkpoint, overwrite=True)
    if device == "cuda" and not torch.cuda.is_available():
        raise MaskTofError("This torch sees no CUDA device. Use --device cpu.")
    device = "cuda" if device != "cpu" and torch.cuda.is_available() else "cpu"
    if threads:
        torch.set_num_threads(threads)
    torch.set_flush_denormal(True)
    click.get_current_context().call_on_close(lambda: torch.set_flush_denormal(False))
    trainer = Trainer(recipe, torch.device(device))
    if resume:
        trainer.resume(checkpoint)
    click.echo(f"Training on {device}, from step {trainer.steps_done}.", err=True)
    _run(trainer, checkpoint)
    mask = trainer.mask
    export_onnx(
        trainer.net,
        output,
        architecture=recipe.arch,
        mask=mask,
        takes_any_mask=recipe.mask == ANY_MASK,
        made_by=recipe.command(),
        overwrite=overwrite,
    )
    click.echo(f"Wrote {output}")
    if weights_output:
        trainer.save_weights(weights_output, overwrite)
        click.echo(f"Wrote {weights_output}")
    if mask is not None and recipe.learn_mask:
        write_mask_npy(mask_path, mask, overwrite)
        click.echo(f"Wrote {mask_path}: mask {mask.identity}, {mask.cells.mean():.1%} open")


def _run(trainer: Trainer, checkpoint: Path) -> None:
    from tqdm import tqdm

    from masktof_cam.cli.signals import stop_on_signals

    saved_at, mean_loss = time.monotonic(), None
    steps = trainer.recipe.steps
    with stop_on_signals() as stop, tqdm(
        total=steps, initial=trainer.steps_done, mininterval=2, disable=None
    ) as bar:
        while trainer.steps_done < steps and not stop.is_set():
            loss = trainer.step()
            mean_loss = loss if mean_loss is None else 0.995 * mean_loss + 0.005 * loss
            bar.set_postfix(loss=f"{mean_loss:.2f}", refresh=False)
            bar.update()
            if time.monotonic() - saved_at > _CHECKPOINT_EVERY_S:
                trainer.save(checkpoint)
                saved_at = time.monotonic()
                if bar.disable:
                    click.echo(f"Step {trainer.steps_done}, loss {mean_loss:.3f}", err=True)
        trainer.save(checkpoint)
    if trainer.steps_done < steps:
        raise MaskTofError(f"Stopped at step {trainer.steps_done}. Add --resume to go on.")
