"""masktof-cam live"""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from masktof_cam.cli import options
from masktof_cam.cli.signals import stop_on_signals

if TYPE_CHECKING:
    from masktof_cam.sinks.cloud import CloudOptions


@click.command()
@options.source
@options.model
@options.calibration
@options.provider
@options.frames
@options.seconds
@click.option("-o", "--output", type=options.FOLDER, help="Write a PLY file per frame here.")
@click.option("--record", type=options.FILE, help="Also record the raw frames to FILE.mcap.")
@click.option("--view", is_flag=True, help="Show the cloud in a browser (viewer extra).")
@click.option("--host", default="127.0.0.1", help="The view's address. It has no login.")
@click.option("--port", type=click.IntRange(1, 65535), default=8080, help="The view's port.")
@click.option("--snapshots", type=options.FOLDER, default=".", help="Where the view saves frames.")
@options.overwrite
@options.cloud_options
@options.source_options
def command(
    source: str | None,
    model: str | None,
    calibration: str | None,
    provider: str,
    frames: int | None,
    seconds: float | None,
    output: Path | None,
    record: Path | None,
    view: bool,
    host: str,
    port: int,
    snapshots: Path,
    overwrite: bool,
    cloud_options: CloudOptions,
    source_options: dict[str, Any],
) -> None:
    """Refine frames as they arrive; record, write and view them."""
    from masktof_cam.cli import runs
    from masktof_cam.errors import import_extra
    from masktof_cam.formats.recording import RecordingWriter
    from masktof_cam.pipeline import Pipeline, Stages
    from masktof_cam.sinks.viewer import Viewer

    if view:
        import_extra("viser", "viewer")
    if record:
        runs.check_recording_path(record, source, overwrite)
    if output:
        runs.check_ply_folder(output, overwrite)
    choice = runs.ModelChoice(model, provider)
    with contextlib.ExitStack() as held:
        opened = held.enter_context(choice.open(source, source_options, calibration, paced=True))
        stream = opened.info
        refiner = choice.refiner(stream)
        stop = held.enter_context(stop_on_signals())
        viewer = writer = None
        selected = runs.limited(opened, frames, seconds)
        if view:
            viewer = held.enter_context(
                contextlib.closing(Viewer(stream, host, port, snapshots, cloud_options))
            )
            click.echo(viewer.directions())
            selected = selected if stream.is_live else viewer.play(selected, stop)
        with contextlib.ExitStack() as recording:
            if record:
                writer = recording.enter_context(
                    contextlib.closing(RecordingWriter(record, stream, overwrite))
                )
            stages = Stages(
                writer.write if writer else None,
                refiner.refine if refiner else lambda frame: frame,
                runs.PlyFolder(output, stream, cloud_options, overwrite) if output else None,
                viewer.offer if viewer else None,
            )
            pipeline = Pipeline(opened, stages, selected)
            if viewer:
                viewer.status = pipeline.counters.summary
            counters = runs.run_with_progress(pipeline, stop, runs.expected_frames(stream, frames))
        recorded = f", {counters.recorded} recorded" if record else ""
        click.echo(
            f"{counters.finished} of {counters.received} frames done{recorded}: "
            f"{counters.summary()}"
        )
        if viewer and not (stream.is_live or frames or seconds or stop.is_set()):
            click.echo("The last frame stays in view until Ctrl-C.")
            while not stop.wait(0.2):
                viewer.raise_if_failed()
