"""Whoever started a run: it hears how the run goes, and may stop it."""

from __future__ import annotations

import contextlib
import threading
from typing import Callable, ContextManager

from masktof_cam.jobs.counters import Counters
from masktof_cam.jobs.pipeline import Pipeline
from masktof_cam.sources.reading import Reading


class Supervisor:
    """This one is silent and never asks for a stop, which suits a call from Python."""

    def note(self, line: str) -> None:
        """Something about how the run is done."""

    def note_input(self, reading: Reading | None) -> None:
        """How an input was read."""

    def say(self, line: str) -> None:
        """Something that the user asked for."""

    def stopping(self) -> ContextManager[threading.Event]:
        """Gives an event that is set when the run should finish early."""
        return contextlib.nullcontext(threading.Event())

    def progress(self, total: int | None) -> ContextManager[Callable[[Counters], None] | None]:
        return contextlib.nullcontext()

    def finish(self, headline: str, counters: Counters, written: tuple[int, int] | None) -> None:
        """`written` is the output's frames and points; None if there is no output."""

    def run(self, pipeline: Pipeline, stop: threading.Event, total: int | None) -> Counters:
        with self.progress(total) as show:
            return pipeline.run(stop, show)
