"""An export: every input is checked, and then like inputs share one run of the pipeline."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
import sys
from pathlib import Path
from typing import Any, Callable, Iterator

from masktof_cam.errors import MaskTofError, UsageError, counted, warn
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.jobs.counters import Counters
from masktof_cam.jobs.model_choice import AnyRefiner, ModelChoice
from masktof_cam.jobs.output_names import check_not_source
from masktof_cam.jobs.pipeline import Pipeline, Stages
from masktof_cam.jobs.supervisor import Supervisor
from masktof_cam.sinks.cloud import CloudOptions, frame_xy_mm
from masktof_cam.sinks.folder import Run
from masktof_cam.sinks.opener import format_for, open_sink
from masktof_cam.sources.base import Source
from masktof_cam.sources.opener import device_kind

#: Inputs that stay open after their check. The rest are opened again, so that memory stays flat.
_KEPT_OPEN = 8


@dataclasses.dataclass
class _Input:
    spec: str
    likeness: object  # equal for inputs whose frames can share a StreamInfo
    frame_count: int | None
    opened: Source | None
    #: A file of one frame. Such files in a row are one sequence, as a folder's are.
    is_still: bool


def _likeness(stream: StreamInfo) -> object:
    rays, registration = stream.rays, stream.registration
    return (
        stream.shape,
        stream.intrinsics,
        rays and rays.centre_z_mm,
        stream.axes,
        stream.camera_pose,
        stream.optical_frame_id,
        registration and registration.to_json(),
    )


class _Chain(Source):
    """Like inputs in turn. Frames are numbered on from `seen`, and those not wanted left out."""

    def __init__(
        self, inputs: list[_Input], reopen: Callable[[str], Source], wanted: range, seen: int
    ) -> None:
        self._inputs, self._reopen, self._wanted, self.seen = inputs, reopen, wanted, seen
        self._current = self._open(inputs[0])
        self.info = self._current.info
        self.first_indices: set[int] = set()

    def _open(self, each: _Input) -> Source:
        source, each.opened = each.opened or self._reopen(each.spec), None
        return source

    def __iter__(self) -> Iterator[Frame]:
        for number, each in enumerate(self._inputs):
            if self.seen >= self._wanted.stop:
                return
            if number:
                self._current.close()
                self._current = self._open(each)
            if not (number and each.is_still and self._inputs[number - 1].is_still):
                self.first_indices.add(self.seen)
            for frame in itertools.islice(self._current, self._wanted.stop - self.seen):
                self.seen += 1
                if self.seen - 1 in self._wanted:
                    yield dataclasses.replace(frame, index=self.seen - 1)

    def refine_with(self, refiner: AnyRefiner, frame: Frame) -> Frame:
        if frame.index in self.first_indices:
            refiner.reset()
        return refiner.refine(frame)

    def interrupt(self) -> None:
        self._current.interrupt()

    def close(self) -> None:
        self._current.close()


def _checked(
    specs: tuple[str, ...],
    open_input: Callable[[str], Source],
    check: Callable[[str, Source], None],
    held: contextlib.ExitStack,
) -> list[_Input]:
    inputs = []
    for number, spec in enumerate(specs):
        with contextlib.ExitStack() as own:
            source = own.enter_context(open_input(spec))
            check(spec, source)
            is_kept = number < _KEPT_OPEN or device_kind(spec) is not None
            inputs.append(
                _Input(
                    spec,
                    _likeness(source.info),
                    source.info.frame_count,
                    source if is_kept else None,
                    source.is_still,
                )
            )
            if is_kept:
                held.push(own.pop_all())
    return inputs


def run_export(
    supervisor: Supervisor,
    *,
    inputs: tuple[str, ...],
    output: Path,
    kind: str | None,
    model: str | None,
    calibration: str | None,
    refining: dict[str, Any],
    frames: range,
    overwrite: bool,
    compression: str = "none",
    cloud_options: CloudOptions,
    source_options: dict[str, Any],
) -> None:
    kind = format_for(output, kind)
    choice = ModelChoice(model, refining, supervisor=supervisor)
    open_input = functools.partial(
        choice.open, options=source_options, calibration=calibration, paced=False
    )

    def check(spec: str, source: Source) -> None:
        if source.info.is_live and frames.stop == sys.maxsize:
            raise UsageError("A camera or a topic never ends. Pass --frames N, or use `live -o`.")
        source.check()
        if source.left_out:
            warn(f"An export leaves out {source.left_out}. `masktof-cam clean` keeps them.")
        choice.refiner(source.info)
        if kind not in ("png", "npz") and source.info.rays is None and not source.info.is_live:
            with open_input(spec) as again:
                for frame in itertools.islice(again, 1):
                    frame_xy_mm(frame, source.info)

    if not output.is_dir():
        check_not_source(output, inputs)
    counters, seen = Counters(), 0
    with contextlib.ExitStack() as held:
        sink = held.enter_context(
            open_sink(output, kind, cloud_options, overwrite, Run(frames), compression)
        )
        checked = _checked(inputs, open_input, check, held)
        sink.check()
        counts = [each.frame_count for each in checked]
        total = (
            None
            if None in counts
            else len(range(sum(filter(None, counts)))[frames.start : frames.stop : frames.step])
        )
        stop = held.enter_context(supervisor.stopping())
        for _, alike in itertools.groupby(checked, lambda each: each.likeness):
            if seen >= frames.stop or stop.is_set():
                break
            with _Chain(list(alike), open_input, frames, seen) as chain, choice.rig_watch(
                chain.info
            ) as watch:
                refiner = choice.refiner(chain.info)
                stages = Stages(
                    refine=functools.partial(chain.refine_with, refiner) if refiner else None,
                    write=functools.partial(sink.write, stream=chain.info),
                    watch=watch,
                )
                supervisor.run(
                    Pipeline(chain, stages, lossless=True, counters=counters), stop, total
                )
            seen = chain.seen
        if stop.is_set() and sink.replaces_output:
            raise MaskTofError(f"Interrupted. {output} is as it was.")
    count = sink.frames_written
    if stop.is_set():
        raise MaskTofError(f"Interrupted. {count} whole frames are in {output}.")
    if not count:
        raise MaskTofError(f"Nothing to write: the input has {seen} frames, none of them selected.")
    noun = "frame" if kind == "mcap" else f"{kind.upper()} file"
    supervisor.finish(
        f"Wrote {counted(count, noun)} to {output}",
        counters,
        (count, sink.points_written),
    )
