"""masktof-cam export-ply"""

from __future__ import annotations

import dataclasses
import itertools
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, Iterable, Iterator

import click

from masktof_cam.cli import options
from masktof_cam.cli.signals import stop_on_signals
from masktof_cam.errors import MaskTofError, UsageError

if TYPE_CHECKING:
    from masktof_cam.frame import Frame
    from masktof_cam.sinks.cloud import CloudOptions


class _FrameRange(click.ParamType):
    name = "N|START:STOP[:STEP]"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> range:
        parts = str(value).split(":")
        start, stop, step = (*(["", *parts] if len(parts) == 1 else parts), "")[:3]
        if len(parts) > 3 or not all(part.isdecimal() and len(part) < 18 for part in parts if part):
            self.fail(f"{value!r} is not a count or a range such as 10:20.", param, ctx)
        if int(step or 1) == 0 or int(start or 0) >= int(stop or sys.maxsize):
            self.fail(f"{value!r} holds no frames.", param, ctx)
        return range(int(start or 0), int(stop or sys.maxsize), int(step or 1))


class _Selection:
    """Numbers frames on across all inputs, and keeps those in a range."""

    def __init__(self, wanted: range) -> None:
        self.wanted, self.seen = wanted, 0

    def of(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        for frame in itertools.islice(frames, self.wanted.stop - self.seen):
            self.seen += 1
            if self.seen - 1 in self.wanted:
                yield dataclasses.replace(frame, index=self.seen - 1)


@click.command()
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option(
    "-o", "--output", type=options.FOLDER, required=True, help="The folder for the PLY files."
)
@options.model
@options.calibration
@options.provider
@click.option(
    "--frames",
    type=_FrameRange(),
    default=":",
    show_default="all",
    help="From 0; STOP is left out.",
)
@options.overwrite
@options.cloud_options
@options.source_options
def command(
    inputs: tuple[str, ...],
    output: Path,
    model: str | None,
    calibration: str | None,
    provider: str,
    frames: range,
    overwrite: bool,
    cloud_options: CloudOptions,
    source_options: dict[str, Any],
) -> None:
    """Refine every frame of recordings or depth files into PLY files."""
    from masktof_cam.cli import runs
    from masktof_cam.pipeline import Pipeline, Stages

    choice, selection, written = runs.ModelChoice(model, provider), _Selection(frames), 0
    runs.check_ply_folder(output, overwrite, frames)
    for spec in inputs:
        if selection.seen >= frames.stop:
            break
        with choice.open(spec, source_options, calibration, paced=False) as opened:
            stream, first = opened.info, selection.seen
            if stream.is_live and frames.stop == sys.maxsize:
                raise UsageError("A camera never ends. Pass --frames N, or use `live -o`.")
            refiner = choice.refiner(stream)
            sink = runs.PlyFolder(output, stream, cloud_options, overwrite)
            stages = Stages(refine=refiner.refine if refiner else None, write=sink)
            pipeline = Pipeline(opened, stages, selection.of(opened), lossless=True)
            total = stream.frame_count and sum(
                first + n in frames for n in range(stream.frame_count)
            )
            with stop_on_signals() as stop:
                counters = runs.run_with_progress(pipeline, stop, total)
        written += counters.finished
        if stop.is_set():
            raise MaskTofError(f"Interrupted. {written} whole files are in {output}.")
    if not written:
        raise MaskTofError(
            f"Nothing to write: the input has {selection.seen} frames, none of them selected."
        )
    click.echo(f"Wrote {written} PLY file{'s' * (written != 1)} to {output}")
