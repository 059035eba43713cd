"""masktof-cam model"""

from __future__ import annotations

from pathlib import Path

import click

from masktof_cam.cli import options
from masktof_cam.cli.help import Command
from masktof_cam.cli.outputs import reserve
from masktof_cam.errors import import_extra


@click.group()
def command() -> None:
    """Work with model files."""


@command.command("import", cls=Command, example="model import net_latest.pt -o paper.onnx")
@click.argument("checkpoint", type=options.EXISTING_FILE)
@options.output_file("The ONNX model. Its mask goes beside it, as NAME.mask.npy.")
@options.overwrite
def import_checkpoint(checkpoint: Path, output: Path, overwrite: bool) -> None:
    """Convert a checkpoint in the Mask-ToF authors' format."""
    import_extra("torch", "train")
    from masktof_cam.training.paper.weights import import_paper_checkpoint

    mask_path = output.with_suffix(".mask.npy")
    reserve(overwrite, output, mask_path)
    mask = import_paper_checkpoint(checkpoint, output, mask_path, overwrite)
    click.echo(
        f"Wrote {output} and {mask_path}: mask {mask.identity}, {mask.cells.mean():.1%} open"
    )
    if mask.grey is not None:
        masks = f"--mask {output} --mask {mask_path}"
        click.echo(
            "The model keeps the grey mask, for simulation. To see what glass changes in depth, "
            f"run `masktof-cam evaluate --protocol paper --model {output} {masks}`."
        )
