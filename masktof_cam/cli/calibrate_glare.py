"""masktof-cam calibrate-glare"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from masktof_cam.cli import options
from masktof_cam.cli.outputs import reserve
from masktof_cam.cli.tables import echo_table
from masktof_cam.errors import UsageError, warn


@options.command(
    "calibrate-glare near.mcap far.mcap -o glare.json", options.CAMERAS, options.FILES, options.ROS
)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@options.output_file("The result, FILE.json. A picture goes beside it, as FILE.png.")
@options.overwrite
@options.calibration
@options.refining()
@options.source_options
def command(output: Path, overwrite: bool, **arguments: Any) -> None:
    """Measure a lens's glare, for --glare.

    Each INPUT is a view of a bright box well before a flat floor or wall. Give two or more.
    """
    from masktof_cam.cli.report import Report
    from masktof_cam.formats.images import write_png
    from masktof_cam.formats.output import write_json
    from masktof_cam.jobs.glare_calibration import calibrate_glare

    if output.suffix.lower() != ".json":
        raise UsageError(f"The result is JSON. End its name in .json, unlike {output.name}.")
    picture_path = output.with_suffix(".png")
    reserve(overwrite, output, picture_path)
    fit, views, picture = calibrate_glare(Report(), **arguments)
    rows = [("halo, mm", "before", "after", "after, if left out of the fit")]
    for number, (view, halo) in enumerate(zip(views, fit.halos)):
        checked = f"{fit.checks[number].after_mm:.1f}" if fit.checks else ""
        rows.append((view.name, f"{halo.before_mm:.1f}", f"{halo.after_mm:.1f}", checked))
    echo_table(rows)
    if not any(fit.glare.shares):
        warn("These views show no halo, so the file will change nothing.")
    elif not fit.checks:
        warn("With one view, the fit could not be checked, and one view can mislead. Add another.")
    write_png(picture_path, picture, overwrite)
    write_json(output, fit.glare.to_json(), overwrite)
    click.echo(
        f"Wrote {output} and {picture_path}: {sum(fit.glare.shares):.1%} of the light is glare."
    )
