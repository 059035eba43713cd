"""masktof-cam capture"""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from masktof_cam.cli import options
from masktof_cam.cli.signals import stop_on_signals
from masktof_cam.errors import UsageError

if TYPE_CHECKING:
    from masktof_cam.sinks.recorder import RecordingOptions


@options.command("capture --seconds 10 -o desk.mcap", options.FILES, options.ROS, options.REPAIRS)
@options.source
@options.output_file("The recording, FILE.mcap.")
@options.frames
@options.seconds
@options.calibration
@options.overwrite
@options.json_summary
@options.recording_options
@options.source_options
def command(
    source: str | None,
    output: Path,
    frames: int | None,
    seconds: float | None,
    calibration: str | None,
    overwrite: bool,
    json_path: str | None,
    recording_options: RecordingOptions,
    source_options: dict[str, Any],
) -> None:
    """Record raw frames to an MCAP file, until a limit or Ctrl-C."""
    from masktof_cam.cli import runs
    from masktof_cam.cli.report import Report
    from masktof_cam.pipeline import Pipeline, Stages
    from masktof_cam.sinks.recorder import RecordingWriter

    if frames and seconds:
        raise UsageError("Pass --frames or --seconds, not both.")
    runs.check_recording_path(output, source, overwrite)
    report, choice = Report(json_path, overwrite), runs.ModelChoice("none")
    with contextlib.ExitStack() as held:
        opened = held.enter_context(choice.open(source, source_options, calibration, paced=True))
        stop = held.enter_context(stop_on_signals())
        writer = RecordingWriter(output, opened.info, overwrite, recording_options)
        held.callback(writer.close)
        stages = Stages(
            record=writer.write, watch=held.enter_context(choice.rig_watch(opened.info))
        )
        pipeline = Pipeline(opened, stages, runs.limited(opened, frames, seconds))
        counters = runs.run_with_progress(pipeline, stop, runs.expected_frames(opened.info, frames))
    parts = f" in {len(writer.paths)} parts" * recording_options.is_split
    report.finish(
        f"Recorded {counters.recorded} frames to {output}{parts}",
        counters,
        (counters.recorded, counters.points_recorded),
    )
