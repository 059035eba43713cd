"""masktof-cam doctor"""

from __future__ import annotations

from pathlib import Path

import click

from masktof_cam.cli import options
from masktof_cam.cli.tables import printable
from masktof_cam.errors import MaskTofError


@options.command("doctor")
@click.option(
    "--folder",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    default=".",
    help="Where you will record.",
)
def command(folder: Path) -> None:
    """Check the SDKs, providers and disk, and self-test any camera."""
    from masktof_cam.jobs.doctor import FAILED, examine

    failed = []
    for finding in examine(folder):
        click.echo(printable(f"{finding.status:8}{finding.subject}: {finding.detail}"))
        if finding.remedy:
            click.echo(printable(f"{'':10}{finding.remedy}"))
        if finding.status == FAILED:
            failed.append(finding.subject)
    if failed:
        raise MaskTofError(f"These checks failed: {', '.join(failed)}. The remedies are above.")
