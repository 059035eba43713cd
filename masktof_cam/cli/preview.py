"""masktof-cam preview"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from masktof_cam.cli import options
from masktof_cam.cli.outputs import reserve
from masktof_cam.errors import UsageError


@options.command("preview desk.mcap -o before-after.png", options.CAMERAS)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@options.output_file("The picture, FILE.png.")
@click.option(
    "--frames",
    type=options.FrameRange(),
    default="1",
    help="Which frames of each input: the first N, or a range that leaves STOP out.",
)
@options.overwrite
@options.model("open")
@options.calibration
@options.refining("smoothing", "glare")
@options.source_options
def command(output: Path, overwrite: bool, **arguments: Any) -> None:
    """Draw frames raw beside refined, to show what refinement does."""
    from masktof_cam.cli.report import Report
    from masktof_cam.jobs.preview import run_preview

    if output.suffix.lower() != ".png":
        raise UsageError(f"A preview is a PNG picture. End its name in .png, unlike {output.name}.")
    reserve(overwrite, output)
    run_preview(Report(), output=output, overwrite=overwrite, **arguments)
