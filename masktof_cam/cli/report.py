"""A run in the terminal: its progress, Ctrl-C, and its closing figures in words or as JSON."""

from __future__ import annotations

import contextlib
import json
import threading
from pathlib import Path
from typing import Callable, ContextManager, Iterator

import click
from tqdm import tqdm

from masktof_cam.cli.outputs import reserve
from masktof_cam.cli.signals import stop_on_signals
from masktof_cam.cli.tables import printable
from masktof_cam.errors import UsageError
from masktof_cam.formats.output import write_json
from masktof_cam.jobs.counters import Counters
from masktof_cam.jobs.supervisor import Supervisor
from masktof_cam.sources.reading import Reading


class Report(Supervisor):
    def __init__(self, json_path: str | None = None, overwrite: bool = False) -> None:
        """`json_path` is a file, or - for the standard output."""
        self._json_path, self._overwrite = json_path, overwrite
        self._readings: dict[object, Reading] = {}
        if json_path not in (None, "-"):
            if not str(json_path).lower().endswith(".json"):
                raise UsageError(
                    f"--json took {json_path} as its file. Name a .json file, or put --json last."
                )
            reserve(overwrite, Path(str(json_path)))

    def note(self, line: str) -> None:
        click.echo(printable(line), err=True)

    def note_input(self, reading: Reading | None) -> None:
        """A thousand files that are read alike get one line."""
        if reading is not None and reading.manner not in self._readings:
            self._readings[reading.manner] = reading
            self.note(reading.line())

    def stopping(self) -> ContextManager[threading.Event]:
        return stop_on_signals()

    @contextlib.contextmanager
    def progress(self, total: int | None) -> Iterator[Callable[[Counters], None] | None]:
        """The bar shows only on a terminal."""
        layout = "{l_bar}{bar}| {n}/{total} frames" if total else "{n} frames [{elapsed}]"
        with tqdm(
            total=total,
            bar_format=layout + "{postfix}",
            mininterval=0.2,
            miniters=0,
            disable=None,
            leave=False,
        ) as bar:

            def show(counters: Counters) -> None:
                bar.set_postfix_str(counters.summary(), refresh=False)
                bar.update((counters.recorded or counters.finished) - bar.n)

            yield None if bar.disable else show

    def say(self, line: str) -> None:
        """Not where JSON is expected."""
        with contextlib.suppress(OSError):  # the terminal may have closed
            click.echo(printable(line), err=self._json_path == "-")

    def finish(self, headline: str, counters: Counters, written: tuple[int, int] | None) -> None:
        frames, points = written or (0, 0)
        # With raw phases, removing glare can turn holes into points.
        dropped = max(counters.points_in - (points if written else counters.points_finished), 0)
        self.say(f"{headline}: {counters.summary()}")
        self.say(
            f"Points: {counters.points_in:,} in, {counters.points_on_another_surface:,} put on "
            f"another surface, {dropped:,} left out, {points:,} written."
        )
        is_timed = bool(counters.finished)
        figures = {
            "points_in": counters.points_in,
            "points_moved": counters.points_moved,
            "points_on_another_surface": counters.points_on_another_surface,
            "points_dropped": dropped,
            "points_written": points,
            "frames_in": counters.received,
            "frames_recorded": counters.recorded,
            "frames_written": frames,
            "frames_dropped": counters.dropped,
            "fps": counters.fps and round(counters.fps, 2),
            "latency_p50_ms": round(counters.latency_ms(50), 1) if is_timed else None,
            "latency_p99_ms": round(counters.latency_ms(99), 1) if is_timed else None,
            "inputs": [reading.to_json() for reading in self._readings.values()],
        }
        if self._json_path == "-":
            click.echo(json.dumps(figures, indent=2))
        elif self._json_path:
            write_json(Path(self._json_path), figures, self._overwrite)
