"""masktof-cam export"""

from __future__ import annotations

from pathlib import Path
from typing import Any, Callable

import click

from masktof_cam.cli import options


def shared_options(output_help: str) -> options.Decorator:
    flags = [
        click.argument("inputs", metavar="INPUT...", nargs=-1, required=True),
        click.option(
            "-o", "--output", type=click.Path(path_type=Path), required=True, help=output_help
        ),
        click.option(
            "--frames",
            type=options.FrameRange(),
            default=":",
            show_default="all",
            help="The first N frames, or a range that counts from 0 and leaves STOP out.",
        ),
        options.overwrite,
        options.json_summary,
        options.model("open"),
        options.calibration,
        options.refining("temporal", "smoothing", "glare"),
        options.cloud_options,
        options.source_options,
    ]

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for flag in reversed(flags):
            function = flag(function)
        return function

    return decorate


@options.command("export robot.bag -o clouds --format pcd", options.CAMERAS)
@click.option(
    "--format",
    "kind",
    type=click.Choice(["ply", "pcd", "png", "npz", "mcap"]),
    help="Clouds, depth images, or a ROS 2 bag.  [default: the output's suffix, else ply]",
)
@click.option(
    "--compression",
    type=click.Choice(["none", "zstd", "lz4"]),
    default="none",
    help="How to compress an .mcap output. It loses nothing.",
)
@shared_options("A folder; or one file, for a bag or a single frame.")
def command(json_path: str | None, **arguments: Any) -> None:
    """Refine depth, and convert it to clouds, images or a bag."""
    from masktof_cam.cli.report import Report
    from masktof_cam.jobs.export import run_export

    run_export(Report(json_path, arguments["overwrite"]), **arguments)
