"""The figures that end a run, in words or as JSON."""

from __future__ import annotations

import contextlib
import json
from pathlib import Path

import click

from masktof_cam.cli.tables import printable
from masktof_cam.errors import UsageError
from masktof_cam.formats.output import check_writable, write_json
from masktof_cam.pipeline import MOVED_MM, Counters


class Report:
    def __init__(self, json_path: str | None, overwrite: bool) -> None:
        """`json_path` is a file, or - for the standard output."""
        self._json_path, self._overwrite = json_path, overwrite
        if json_path not in (None, "-"):
            if not str(json_path).lower().endswith(".json"):
                raise UsageError(
                    f"--json took {json_path} as its file. Name a .json file, or put --json last."
                )
            check_writable(Path(str(json_path)), overwrite)

    def say(self, line: str) -> None:
        """Not where JSON is expected."""
        with contextlib.suppress(OSError):  # the terminal may have closed
            click.echo(printable(line), err=self._json_path == "-")

    def finish(self, headline: str, counters: Counters, written: tuple[int, int] | None) -> None:
        """`written` is the output's frames and points; None if there is no output."""
        frames, points = written or (0, 0)
        dropped = counters.points_in - (points if written else counters.points_finished)
        self.say(f"{headline}: {counters.summary()}")
        self.say(
            f"Points: {counters.points_in:,} in, {counters.points_moved:,} moved by over "
            f"{MOVED_MM:g} mm, {dropped:,} dropped, {points:,} written."
        )
        is_timed = bool(counters.finished)
        figures = {
            "points_in": counters.points_in,
            "points_moved": counters.points_moved,
            "points_dropped": dropped,
            "points_written": points,
            "frames_in": counters.received,
            "frames_recorded": counters.recorded,
            "frames_written": frames,
            "frames_dropped": counters.dropped,
            "fps": counters.fps and round(counters.fps, 2),
            "latency_p50_ms": round(counters.latency_ms(50), 1) if is_timed else None,
            "latency_p99_ms": round(counters.latency_ms(99), 1) if is_timed else None,
        }
        if self._json_path == "-":
            click.echo(json.dumps(figures, indent=2))
        elif self._json_path:
            write_json(Path(self._json_path), figures, self._overwrite)
