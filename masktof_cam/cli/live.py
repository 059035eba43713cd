"""masktof-cam live"""

from __future__ import annotations

import difflib
from pathlib import Path
from typing import Any

import click

from masktof_cam.cli import options
from masktof_cam.cli.help import Command
from masktof_cam.errors import UsageError, warn

_VIEW, _PUBLISHING = "View", "Publishing"
_FOR_ROS = "ros_arguments"


class _NodeCommand(Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ours: list[str] = []
        theirs: list[str] = []
        ctx.meta[_FOR_ROS] = theirs
        is_for_ros = False
        for word in args:
            is_for_ros |= word == "--ros-args"
            (theirs if is_for_ros else ours).append(word)
            is_for_ros &= word != "--"
        given = self._from_parameters(theirs) if theirs else {}
        ctx.default_map = given
        rest = super().parse_args(ctx, ours)
        for name in given:
            if ctx.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE:
                warn(f"Both a flag and a ROS parameter set {name}. The flag is taken.")
        return rest

    def _from_parameters(self, ros_arguments: list[str]) -> dict[str, Any]:
        """A parameter is named like its flag, with underscores."""
        from masktof_cam.jobs.live_settings import LIMITS
        from masktof_cam.ros.parameters import given_parameters

        known = {each.opts[-1][2:].replace("-", "_"): each for each in self.params}
        known = {name: option for name, option in known.items() if option.expose_value}
        values: dict[str, Any] = {}
        for name, value in given_parameters(ros_arguments).items():
            if name not in known:
                close = difflib.get_close_matches(name, known, 1)
                raise UsageError(
                    f"There is no ROS parameter {name!r}. "
                    + (f"Did you mean {close[0]}?" if close else "They are named like the flags.")
                )
            is_list, option = not isinstance(value, (str, int, float)), known[name]
            words = [str(each) for each in (value if is_list else [value])]
            if name in LIMITS and value == 0:
                continue
            values[str(option.name)] = words if option.multiple else ",".join(words)
        return values


@options.command("live --model open-fast --view", options.FILES, options.REPAIRS, cls=_NodeCommand)
@options.source
@options.frames
@options.seconds
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    help="Write a PLY file per frame in this folder.",
)
@options.overwrite
@options.json_summary
@options.model("open-fast")
@options.calibration
@options.refining("temporal", "smoothing", "glare")
@options.in_group(
    options.RECORDING,
    "--record",
    type=options.FILE,
    help="Also record the raw frames to FILE.mcap.",
)
@options.recording_options
@options.in_group(
    _PUBLISHING, "--ros", is_flag=True, help="Publish cloud, depth and confidence on ROS 2."
)
@options.in_group(
    _PUBLISHING, "--ros-prefix", default="masktof/refined", help="The start of those topics' names."
)
@options.in_group(
    _PUBLISHING,
    "--ros-args",
    is_flag=True,
    expose_value=False,
    help="What follows, up to any --, is for ROS 2: remappings, a namespace, parameters.",
)
@options.in_group(_VIEW, "--view", is_flag=True, help="Show the cloud in a browser (viewer extra).")
@options.in_group(
    _VIEW, "--host", default="127.0.0.1", help="The address to serve it on. There is no login."
)
@options.in_group(
    _VIEW, "--port", type=click.IntRange(1, 65535), default=8080, help="The view's port."
)
@options.in_group(
    _VIEW, "--snapshots", type=options.FOLDER, default=".", help="Where the view saves frames."
)
@options.cloud_options
@options.source_options
def command(
    frames: int | None,
    seconds: float | None,
    ros: bool,
    ros_prefix: str,
    view: bool,
    host: str,
    port: int,
    snapshots: Path,
    json_path: str | None,
    **arguments: Any,
) -> None:
    """Refine a camera's frames as they arrive.

    The result can be written, published on ROS 2 and viewed, and the raw frames recorded.
    """
    from masktof_cam.cli.report import Report
    from masktof_cam.jobs.capture import Limit
    from masktof_cam.jobs.live import View, run_live

    run_live(
        Report(json_path, arguments["overwrite"]),
        limit=Limit(frames, seconds),
        ros_prefix=ros_prefix if ros else None,
        ros_arguments=click.get_current_context().meta[_FOR_ROS],
        view=View(host, port, snapshots) if view else None,
        **arguments,
    )
