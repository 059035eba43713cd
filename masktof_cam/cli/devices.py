"""masktof-cam devices"""

from __future__ import annotations

import click

from masktof_cam.cli import options
from masktof_cam.cli.tables import echo_table


@options.command("devices")
def command() -> None:
    """List the attached cameras."""
    from masktof_cam.sources.opener import find_cameras

    cameras, problems = find_cameras()
    for problem in problems:
        click.echo(f"Not searched: {problem}", err=True)
    if not cameras:
        click.echo("No camera found. `--source sim` works without one.")
        return
    rows = [(camera.source, camera.model, camera.serial, camera.address) for camera in cameras]
    echo_table([("--source", "model", "serial", "address"), *rows], text_columns=4)
