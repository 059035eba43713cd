"""Records raw frames."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import threading
from pathlib import Path
from typing import Any, Iterable, Iterator, NamedTuple

import numpy as np

from masktof_cam.errors import MaskTofError, UsageError, counted
from masktof_cam.formats.output import atomic_file
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.jobs.model_choice import ModelChoice
from masktof_cam.jobs.output_names import check_recording_path
from masktof_cam.jobs.pipeline import Pipeline, Stages
from masktof_cam.jobs.supervisor import Supervisor
from masktof_cam.sinks.recorder import RecordingOptions, RecordingWriter
from masktof_cam.sources.opener import open_source


class Limit(NamedTuple):
    """How much of a stream to take."""

    frames: int | None = None
    seconds: float | None = None

    def of(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        first_ns = None
        for frame in itertools.islice(frames, self.frames):
            first_ns = frame.logged_ns if first_ns is None else first_ns
            if self.seconds is not None and frame.logged_ns - first_ns >= self.seconds * 1e9 - 1e3:
                return
            yield frame

    def expected_frames(self, stream: StreamInfo) -> int | None:
        return min(filter(None, (stream.frame_count, self.frames)), default=None)

    def is_cut_short(self, stream: StreamInfo, stop: threading.Event) -> bool:
        """Ctrl-C is the proper end of a run that has no other."""
        return stop.is_set() and bool(any(self) or stream.frame_count)


def save_phases(
    supervisor: Supervisor, spec: str, output: Path, limit: Limit, overwrite: bool
) -> None:
    """The simulator's raw phases, as a file that the other commands read."""
    taken = []

    def take(frame: Frame) -> None:
        if frame.phases is None:
            raise UsageError("An .npz takes raw phases, as from sim:warehouse,mhz=80+100.")
        taken.append(frame.phases)

    with atomic_file(output, overwrite) as file, open_source(spec) as source:
        pipeline = Pipeline(source, Stages(record=take), limit.of(source), lossless=True)
        with supervisor.stopping() as stop:
            counters = supervisor.run(pipeline, stop, limit.expected_frames(source.info))
        if not taken:
            raise MaskTofError("It was stopped before the first frame, so nothing is written.")
        assert source.info.intrinsics is not None
        *lens, distortion = dataclasses.astuple(source.info.intrinsics)[:5]
        np.savez(
            file,
            correlations=np.stack([phases.correlations() for phases in taken]),
            frequencies_hz=taken[0].frequencies_hz,
            intrinsics=lens,
            distortion=distortion,
        )
    headline = f"Wrote the raw phases of {counted(len(taken), 'frame')} to {output}"
    supervisor.finish(headline, counters, (counters.recorded, counters.points_recorded))


def run_capture(
    supervisor: Supervisor,
    *,
    source: str | None,
    output: Path,
    limit: Limit,
    calibration: str | None,
    overwrite: bool,
    recording_options: RecordingOptions,
    source_options: dict[str, Any],
) -> None:
    check_recording_path(output, source, overwrite)
    choice = ModelChoice("none", supervisor=supervisor)
    with contextlib.ExitStack() as held:
        opened = held.enter_context(choice.open(source, source_options, calibration, paced=True))
        stop = held.enter_context(supervisor.stopping())
        writer = RecordingWriter(output, opened.info, overwrite, recording_options)
        held.enter_context(writer)
        watch = held.enter_context(choice.rig_watch(opened.info))
        pipeline = Pipeline(opened, Stages(record=writer.write, watch=watch), limit.of(opened))
        counters = supervisor.run(pipeline, stop, limit.expected_frames(opened.info))
        writer.close(is_whole=not limit.is_cut_short(opened.info, stop))
    parts = f" in {writer.part_count} parts" if recording_options.is_split else ""
    supervisor.finish(
        f"Recorded {counters.recorded} frames to {writer.path}{parts}",
        counters,
        (counters.recorded, counters.points_recorded),
    )
