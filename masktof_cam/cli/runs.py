"""What capture, live and export-ply share: opening, selecting frames, sinks and progress."""

from __future__ import annotations

import dataclasses
import itertools
import re
import sys
import threading
from pathlib import Path
from typing import Any, Iterable, Iterator

import click
from tqdm import tqdm

from masktof_cam.errors import MaskTofError, UsageError
from masktof_cam.formats.model_files import Model, load_model
from masktof_cam.formats.output import check_writable, make_folder
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.pipeline import Counters, Pipeline
from masktof_cam.refine.refiner import Refiner
from masktof_cam.sinks.cloud import CloudOptions, make_vertices, save_vertices
from masktof_cam.sources.base import Source
from masktof_cam.sources.opener import open_for_run
from masktof_cam.sources.options import SourceOptions


class ModelChoice:
    """The --model option. A model is loaded at once, so a bad name fails before a camera opens."""

    def __init__(self, name: str | None, provider: str) -> None:
        self._is_off, self._provider = name == "none", provider
        self._model: Model | None = None if name in (None, "none") else load_model(name or "")
        self.mask = self._model.info.mask if self._model else None

    def open(
        self, spec: str | None, options: dict[str, Any], calibration: str | None, paced: bool
    ) -> Source:
        return open_for_run(
            spec, SourceOptions(**options), calibration, paced=paced, model_mask=self.mask
        )

    def refiner(self, stream: StreamInfo) -> Refiner | None:
        if self._is_off:
            return None
        refiner = Refiner(stream, self._model, provider=self._provider)
        click.echo(f"Refining with {refiner.model_name} on {refiner.provider}.", err=True)
        return refiner


def check_recording_path(path: Path, source: str | None, overwrite: bool) -> None:
    if path.suffix.lower() != ".mcap":
        raise UsageError(f"A recording's name ends in .mcap, unlike {path.name}.")
    if source is not None and path.exists() and Path(source).exists() and path.samefile(source):
        raise UsageError(f"{path} is also the source. Choose another name.")
    check_writable(path, overwrite)


def limited(frames: Iterable[Frame], count: int | None, seconds: float | None) -> Iterator[Frame]:
    first_ns = None
    for frame in itertools.islice(frames, count):
        first_ns = frame.timestamp_ns if first_ns is None else first_ns
        if seconds is not None and frame.timestamp_ns - first_ns >= seconds * 1e9 - 1e3:
            return
        yield frame


@dataclasses.dataclass
class PlyFolder:
    """Writes frame_NNNNNN[_NAME].ply, numbered by the frame's index."""

    folder: Path
    stream: StreamInfo
    options: CloudOptions
    overwrite: bool

    def __call__(self, frame: Frame) -> None:
        vertices = make_vertices(frame, self.stream, self.options)
        # The name may come from a recording, so it is never trusted as a path.
        name = re.sub(r"[^\w.-]+", "_", frame.name)[:60]
        stem = f"frame_{frame.index:06d}" + (f"_{name}" if name else "")
        save_vertices(
            self.folder / f"{stem}.ply", vertices, self.stream, self.options, self.overwrite
        )


def check_ply_folder(folder: Path, overwrite: bool, numbers: range = range(sys.maxsize)) -> None:
    """Refuse before the first frame, rather than halfway through."""
    if folder.exists() and not overwrite:
        for path in folder.glob("frame_*.ply"):
            if (number := re.match(r"frame_([0-9]{6,})", path.name)) and int(number[1]) in numbers:
                raise MaskTofError(
                    f"{path} already exists. Choose another folder, or pass --overwrite."
                )
    make_folder(folder)


def run_with_progress(pipeline: Pipeline, stop: threading.Event, total: int | None) -> Counters:
    interval_s = 0.2 if sys.stderr.isatty() else 2.0
    layout = (
        "{l_bar}{bar}| {n}/{total} frames{postfix}" if total else "{n} frames [{elapsed}]{postfix}"
    )
    with tqdm(total=total, bar_format=layout, mininterval=interval_s, miniters=0) as bar:

        def show(counters: Counters) -> None:
            bar.set_postfix_str(counters.summary(), refresh=False)
            bar.update((counters.recorded or counters.finished) - bar.n)

        try:
            return pipeline.run(stop, show)
        finally:
            show(pipeline.counters)


def expected_frames(stream: StreamInfo, limit: int | None) -> int | None:
    return min(filter(None, (stream.frame_count, limit)), default=None)
