"""masktof-cam mask"""

from __future__ import annotations

from pathlib import Path

import click

from masktof_cam.cli import options
from masktof_cam.cli.help import Command
from masktof_cam.errors import UsageError


@click.group()
def command() -> None:
    """Work with the aperture mask."""


@command.command(cls=Command, example="mask export -o mask.gds")
@options.output_file("FILE.npy for the tile; FILE.png or FILE.gds for the whole plate.")
@options.mask("Which mask: {}.  [default: default]")
@click.option("--size", type=options.Size(), default="640x480", help="The sensor, in pixels.")
@options.pixel_pitch
@click.option(
    "--magnification",
    type=options.Number(0.01, 100),
    default=1.0,
    help="Of the relay, mask to sensor.",
)
@click.option(
    "--polarity",
    type=click.Choice(["clear", "opaque"]),
    default="clear",
    help="What drawn shapes, and white, become.",
)
@options.overwrite
def export(
    output: Path,
    mask: str | None,
    size: tuple[int, int],
    pixel_pitch_um: float,
    magnification: float,
    polarity: str,
    overwrite: bool,
) -> None:
    """Write the mask for software or for a lithography shop."""
    from masktof_cam.formats import mask_files
    from masktof_cam.formats.model_files import load_mask
    from masktof_cam.frame import check_image_size

    check_image_size(*size, "--size")
    chosen, suffix = load_mask(mask).for_glass(), output.suffix.lower()
    plate = mask_files.Plate(chosen, *size, pixel_pitch_um, magnification, polarity == "clear")
    if suffix == ".npy":
        mask_files.write_mask_npy(output, chosen, overwrite)
        click.echo(
            f"Wrote {output}. Mask {chosen.identity}: shape {chosen.cells.shape}, 1 is clear."
        )
        return
    writers = {".png": mask_files.write_plate_png, ".gds": mask_files.write_plate_gds}
    if suffix not in writers:
        raise UsageError(f"A mask's name ends in .npy, .png or .gds, unlike {output.name}.")
    writers[suffix](output, plate, overwrite)
    click.echo(f"Wrote {output}. {plate.describe()}")
