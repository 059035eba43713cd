"""masktof-cam capture"""

from __future__ import annotations

from typing import Any

from masktof_cam.cli import options
from masktof_cam.errors import UsageError


@options.command("capture --seconds 10 -o desk.mcap", options.FILES, options.ROS, options.REPAIRS)
@options.source
@options.output_file("The recording, FILE.mcap; or FILE.npz for the simulator's raw phases.")
@options.frames
@options.seconds
@options.calibration
@options.overwrite
@options.json_summary
@options.recording_options
@options.source_options
def command(
    frames: int | None, seconds: float | None, json_path: str | None, **arguments: Any
) -> None:
    """Record raw frames to an MCAP file, until a limit or Ctrl-C."""
    from masktof_cam.cli.report import Report
    from masktof_cam.jobs.capture import Limit, run_capture

    if frames and seconds:
        raise UsageError("Pass --frames or --seconds, not both.")
    run_capture(
        Report(json_path, arguments["overwrite"]), limit=Limit(frames, seconds), **arguments
    )
