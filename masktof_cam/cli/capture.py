"""masktof-cam capture"""

from __future__ import annotations

from typing import Any

import click

from masktof_cam.cli import options
from masktof_cam.errors import UsageError

_FOR_PHASES = "source", "output", "frames", "seconds", "overwrite", "json_path"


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
    from masktof_cam.jobs.capture import Limit, run_capture, save_phases
    from masktof_cam.sources.opener import device_kind

    if frames and seconds:
        raise UsageError("Pass --frames or --seconds, not both.")
    source, output, overwrite = (arguments[name] for name in ("source", "output", "overwrite"))
    report, limit = Report(json_path, overwrite), Limit(frames, seconds)
    if output.suffix.lower() != ".npz" or device_kind(source or "") != "sim":
        run_capture(report, limit=limit, **arguments)
        return
    context = click.get_current_context()
    for option in context.command.params:
        origin = context.get_parameter_source(str(option.name))
        if origin is click.core.ParameterSource.COMMANDLINE and option.name not in _FOR_PHASES:
            raise UsageError(f"{option.opts[0]} does not apply to an .npz of raw phases.")
    save_phases(report, source, output, limit, overwrite)
