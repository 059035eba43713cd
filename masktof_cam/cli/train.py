"""masktof-cam train"""

from __future__ import annotations

import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from masktof_cam.cli import options
from masktof_cam.cli.outputs import reserve
from masktof_cam.errors import MaskTofError, UsageError, import_extra
from masktof_cam.training.recipe import PAPER_NETS, Recipe

if TYPE_CHECKING:
    from masktof_cam.training.loop import Trainer

_CHECKPOINT_EVERY_S = 60
_POSITIVE = click.IntRange(min=1)


@options.command("train --arch fast --mask my-mask.npy -o mine.onnx")
@options.output_file("The ONNX model. A learned mask goes beside it, as NAME.mask.npy.")
@click.option(
    "--arch", type=click.Choice(["fast", "quality", *PAPER_NETS.values()]), default=Recipe.arch
)
@click.option(
    "--loss",
    type=click.Choice(["surface", "paper", "l1", "chamfer"]),
    default=Recipe.loss,
    help="Our own loss, the Mask-ToF paper's, or either of that one's two terms.",
)
@click.option(
    "--mask",
    default=Recipe.mask,
    help=(
        "none, open, disc:DIAMETER, square:SIDE, gaussian, bernoulli:SHARE, barcode, "
        "scattered or a .npy file."
    ),
)
@click.option("--learn-mask", is_flag=True, help="Start from --mask and learn it with the net.")
@click.option(
    "--tile-px",
    type=click.IntRange(2, 96),
    default=Recipe.tile_px,
    help="The mask repeats after this many pixels.",
)
@click.option(
    "--light-share",
    type=options.Number(0.001, 0.99),
    help="Hold a learned mask to this share of the light.",
)
@click.option(
    "--mask-input/--no-mask-input", default=True, help="Tell the net each pixel's aperture."
)
@click.option(
    "--defocused-share",
    type=options.Number(0, 1),
    help=(
        "The share of training images that are out of focus, as in the paper.  [default: "
        "0.85 with a mask, else 0.2]"
    ),
)
@click.option(
    "--aligned-share",
    type=options.Number(0, 1),
    default=Recipe.aligned_share,
    help="The share of training images with a perfectly aligned mask.",
)
@click.option("--steps", type=_POSITIVE, default=Recipe.steps)
@click.option("--batch", type=_POSITIVE, default=Recipe.batch, help="64 x 64 patches per step.")
@click.option(
    "--scenes", type=_POSITIVE, default=Recipe.scenes, help="Procedural scenes, up to 1 MB each."
)
@click.option(
    "--light-fields",
    multiple=True,
    type=click.Path(exists=True, file_okay=False),
    help="A folder of 4D Light Field Benchmark scenes, to supply half of the patches.",
)
@click.option("--seed", type=click.IntRange(min=0), default=Recipe.seed)
@click.option(
    "--bfloat16",
    is_flag=True,
    help="Train in 16-bit floats, which is faster on processors that have them.",
)
@click.option("--device", type=click.Choice(["auto", "cuda", "cpu"]), default="auto")
@click.option("--threads", type=_POSITIVE, help="CPU threads.  [default: all]")
@click.option(
    "--start-from",
    type=click.Path(exists=True, dir_okay=False),
    help="Train the net of this checkpoint further, with its mask unless --mask names another.",
)
@click.option(
    "--only-smoothing",
    is_flag=True,
    help="With --start-from, train only how strongly the net smooths, above all on steep slopes.",
)
@click.option("--resume", is_flag=True, help="Go on from NAME.checkpoint.pt.")
@options.overwrite
def command(
    output: Path,
    device: str,
    threads: int | None,
    resume: bool,
    overwrite: bool,
    **settings: Any,
) -> None:
    """Train a model, and perhaps a mask, on simulated scenes."""
    recipe = Recipe(**settings)
    if recipe.learn_mask and recipe.mask == "none":
        raise UsageError("--learn-mask needs a start, such as --mask gaussian or --mask open.")
    if recipe.start_from and recipe.learn_mask:
        raise UsageError("--start-from keeps the mask as it is, so it cannot --learn-mask.")
    is_ours = recipe.loss == "surface" and recipe.arch not in PAPER_NETS.values()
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
    torch = import_extra("torch", "train")
    from masktof_cam.formats.claims import check_replaceable
    from masktof_cam.formats.mask_files import write_mask_npy
    from masktof_cam.model.export import export_onnx
    from masktof_cam.training.loop import Trainer

    checkpoint, mask_path = output.with_suffix(".checkpoint.pt"), output.with_suffix(".mask.npy")
    if checkpoint.exists() and not (resume or overwrite):
        raise MaskTofError(
            f"{checkpoint} exists. Pass --resume to go on, or --overwrite to restart."
        )
    if resume and not checkpoint.exists():
        raise MaskTofError(f"There is no {checkpoint} to resume from.")
    reserve(overwrite, output, mask_path if recipe.learn_mask else None)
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
        made_by=recipe.command(),
        overwrite=overwrite,
    )
    click.echo(f"Wrote {output}")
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
