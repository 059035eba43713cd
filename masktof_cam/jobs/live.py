"""Refines frames as they arrive, and records, writes, publishes and shows them."""

from __future__ import annotations

import contextlib
import functools
from pathlib import Path
from typing import Any, NamedTuple, Sequence

from masktof_cam.errors import UsageError, import_extra, warn
from masktof_cam.jobs.capture import Limit
from masktof_cam.jobs.counters import Counters
from masktof_cam.jobs.diagnostics import Diagnostics
from masktof_cam.jobs.live_settings import LiveSettings
from masktof_cam.jobs.model_choice import ModelChoice
from masktof_cam.jobs.output_names import check_recording_path
from masktof_cam.jobs.pipeline import Pipeline, Stages
from masktof_cam.jobs.playback import Playback
from masktof_cam.jobs.supervisor import Supervisor
from masktof_cam.ros.node import run_node, spinning
from masktof_cam.ros.parameters import serve_parameters
from masktof_cam.sinks.cloud import CloudOptions
from masktof_cam.sinks.folder import Run
from masktof_cam.sinks.opener import check_options, open_sink
from masktof_cam.sinks.publisher import Publisher
from masktof_cam.sinks.recorder import RecordingOptions, RecordingWriter
from masktof_cam.sinks.viewer import Viewer
from masktof_cam.sources.opener import device_kind
from masktof_cam.sources.pacing import Pace


class View(NamedTuple):
    host: str
    port: int
    snapshots: Path


def run_live(
    supervisor: Supervisor,
    *,
    source: str | None,
    model: str | None,
    calibration: str | None,
    refining: dict[str, Any],
    limit: Limit,
    output: Path | None,
    record: Path | None,
    ros_prefix: str | None,
    ros_arguments: Sequence[str],
    view: View | None,
    overwrite: bool,
    recording_options: RecordingOptions,
    cloud_options: CloudOptions,
    source_options: dict[str, Any],
) -> None:
    """With a `ros_prefix`, it publishes."""
    if view:
        import_extra("viser", "viewer")
    if record:
        check_recording_path(record, source, overwrite)
    elif recording_options.is_split:
        raise UsageError("--split-mb and --split-seconds need --record.")
    if ros_prefix is not None and not output:
        check_options("mcap", cloud_options, "ROS topics")
    choice = ModelChoice(model, refining, "open-fast", supervisor)
    with contextlib.ExitStack() as held, contextlib.ExitStack() as outputs:
        files = publisher = viewer = writer = node = playback = None
        counters, is_from_ros = Counters(), device_kind(source or "") == "ros"
        if ros_prefix is not None or is_from_ros:
            node = held.enter_context(run_node(ros_arguments))
            Diagnostics(node, source or "camera", counters)
            if not is_from_ros:
                held.enter_context(spinning(node))
        elif ros_arguments:
            warn("ROS's arguments are ignored, as this run has no ROS source and does not publish.")
        if output:
            files = outputs.enter_context(
                open_sink(output, "ply", cloud_options, overwrite, Run(is_live=True))
            )
        if ros_prefix is not None:
            publisher = outputs.enter_context(Publisher(ros_prefix, cloud_options))
        opened = held.enter_context(choice.open(source, source_options, calibration, paced=True))
        stream = opened.info
        following: list[Any] = [each for each in (files, publisher) if each]
        settings = LiveSettings(choice, stream, cloud_options, following)
        held.callback(settings.close)
        stop, selected = held.enter_context(supervisor.stopping()), limit.of(opened)
        if view:
            viewer = Viewer(stream, *view, cloud_options, choice.refiner(stream) is not None)
            held.callback(viewer.close)
            following.append(viewer)
            for line in viewer.directions().splitlines():
                supervisor.say(line)
            viewer.status = counters.summary
        if viewer and not stream.is_live:
            supervisor.say("The file plays once a browser is there.")
            playback = Playback(
                opened,
                selected,
                limit.expected_frames(stream),
                viewer,
                counters,
                stop,
                functools.partial(choice.open, source, source_options, calibration, paced=False),
                functools.partial(choice.new_refiner, stream),
            )
            selected = iter(held.enter_context(playback))
        elif publisher and not stream.is_live:
            selected = Pace(stop).of(selected)
        if record:
            writer = RecordingWriter(record, stream, overwrite, recording_options)
            outputs.enter_context(writer)
        stages = Stages(
            record=writer.write if writer else None,
            refine=settings.refine,
            write=functools.partial(files.write, stream=stream) if files else None,
            show=playback.offer if playback else viewer.offer if viewer else None,
            publish=functools.partial(publisher.write, stream=stream) if publisher else None,
            watch=outputs.enter_context(choice.rig_watch(stream)),
        )
        if node is not None:
            serve_parameters(node, settings.numbers(), settings.change)
        pipeline = Pipeline(playback or opened, stages, selected, counters=counters)
        supervisor.run(pipeline, stop, limit.expected_frames(stream))
        if writer:
            writer.close(is_whole=not limit.is_cut_short(stream, stop))
        outputs.close()
        sink = files or publisher
        recorded = (counters.recorded, counters.points_recorded) if record else None
        supervisor.finish(
            f"{counters.finished} of {counters.received} frames done"
            + (f", {counters.recorded} recorded" if record else ""),
            counters,
            (sink.frames_written, sink.points_written) if sink else recorded,
        )
        if playback and not stop.is_set():
            supervisor.say("The file has ended. The view stays open until Ctrl-C.")
            playback.stay_open()
