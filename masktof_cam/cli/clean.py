"""masktof-cam clean"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from masktof_cam.cli import options


@options.command("clean robot.bag -o clean.bag", refused=[options.CAMERAS])
@click.argument("source", metavar="INPUT")
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    required=True,
    help="A file with the input's suffix, or a folder if the input is one.",
)
@click.option(
    "--only",
    multiple=True,
    metavar="PATTERN",
    help="In a folder, refine just the files that match, such as '*_z.png'. Repeatable.",
)
@options.overwrite
@options.json_summary
@options.model("open")
@options.calibration
@options.refining("temporal", "smoothing", "glare")
@options.point_limits
@options.source_options
def command(json_path: str | None, **arguments: Any) -> None:
    """Copy a bag, file or folder with its depth refined."""
    from masktof_cam.cli.report import Report
    from masktof_cam.jobs.clean.run import run_clean

    run_clean(Report(json_path, arguments["overwrite"]), **arguments)
