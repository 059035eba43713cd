"""What a run counts."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from masktof_cam.errors import counted
from masktof_cam.frame import Frame
from masktof_cam.sinks.cloud import on_another_surface

#: Noise alone moves many points this far.
MOVED_MM = 5.0
#: Latencies are counted in steps of 0.2 %, from 10 microseconds to over a year.
_LEAST_LATENCY_S, _LATENCY_STEP, _LATENCY_BINS = 1e-5, 1.002, 15_000


@dataclass
class Counters:
    """Each number has one writing thread."""

    received: int = 0
    recorded: int = 0
    finished: int = 0  # through refinement, and written or else published
    #: By the stage that lost them: "camera" frames never arrived.
    dropped: dict[str, int] = field(
        default_factory=lambda: dict.fromkeys(("camera", "record", "refine", "write"), 0)
    )
    elapsed_s: float = 0.0
    paused_s: float = 0.0  # of that, while a file waited for its viewer
    points_in: int = 0
    points_recorded: int = 0
    points_finished: int = 0  # counted only where there is no output to count them
    points_moved: int = 0  # by over `MOVED_MM`
    points_on_another_surface: int = 0
    _latencies: np.ndarray = field(default_factory=lambda: np.zeros(_LATENCY_BINS, np.int32))

    @property
    def fps(self) -> float | None:
        """None until there is enough to go by."""
        frames, running_s = self.finished or self.recorded, self.elapsed_s - self.paused_s
        return frames / running_s if frames > 1 and running_s > 1e-3 else None

    def note_received(self, frame: Frame) -> None:
        self.received += 1
        self.points_in += int(np.count_nonzero(frame.valid))
        self.dropped["camera"] += frame.missed_before

    def note_refined(self, frame: Frame) -> None:
        if frame.correction_mm is not None:
            self.points_moved += int(np.count_nonzero(np.abs(frame.correction_mm) > MOVED_MM))
            self.points_on_another_surface += len(on_another_surface(frame))

    def note_finished(self, latency_s: float) -> None:
        steps = math.log(max(latency_s / _LEAST_LATENCY_S, 1), _LATENCY_STEP)
        self._latencies[min(round(steps), _LATENCY_BINS - 1)] += 1
        self.finished += 1

    def since(self, earlier: Counters) -> Counters:
        """The frames that came, finished and were dropped after that copy was made."""
        return Counters(
            received=self.received - earlier.received,
            finished=self.finished - earlier.finished,
            dropped={key: n - earlier.dropped.get(key, 0) for key, n in self.dropped.items()},
            _latencies=self._latencies - earlier._latencies,
        )

    def latency_ms(self, percentile: float) -> float:
        """From a frame's arrival to the end of its last stage."""
        so_far = np.cumsum(self._latencies)
        steps = int(np.searchsorted(so_far, so_far[-1] * percentile / 100))
        return 1000 * _LEAST_LATENCY_S * _LATENCY_STEP**steps

    def summary(self) -> str:
        parts = [] if self.fps is None else [f"{self.fps:.1f} fps"]
        if self.finished:
            parts.append(
                f"latency p50 {self.latency_ms(50):.0f} ms, p99 {self.latency_ms(99):.0f} ms"
            )
        by_stage = ", ".join(f"{stage} {count}" for stage, count in self.dropped.items() if count)
        lost = sum(self.dropped.values())
        parts.append(f"dropped {counted(lost, 'frame')}" + (f" ({by_stage})" if lost else ""))
        return ", ".join(parts)
