"""Refines frames, and says how far each stored depth or point has to move."""

from __future__ import annotations

import time
from typing import Callable

import numpy as np

from masktof_cam.formats.stored_depth import PointEdits
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.jobs.counters import Counters
from masktof_cam.jobs.model_choice import AnyRefiner, ModelChoice
from masktof_cam.optics.axes import from_optical
from masktof_cam.sinks.cloud import CloudOptions, kept_points
from masktof_cam.sources.clouds.organised import Loaded
from masktof_cam.sources.corrections import Corrections


class StoredRefiner:
    """For one camera's frames in turn. `after_each` may raise, to end the run."""

    def __init__(
        self,
        choice: ModelChoice,
        corrections: Corrections,
        limits: CloudOptions,
        counters: Counters,
        after_each: Callable[[], None],
    ) -> None:
        self._choice, self._corrections, self._limits = choice, corrections, limits
        self._counters, self._after_each = counters, after_each
        self._refiner: tuple[tuple[int, int], AnyRefiner | None] | None = None

    def for_another_camera(self, is_radial: bool = False) -> StoredRefiner:
        corrections = self._corrections.with_radial(is_radial)
        return StoredRefiner(
            self._choice, corrections, self._limits, self._counters, self._after_each
        )

    def factors(self, raw: Frame, stream: StreamInfo) -> np.ndarray:
        """Refined over measured depth, H x W as stored: exactly 1 to stay, and 0 for a new hole."""
        started_s, stream = time.perf_counter(), raw.stream_or(stream)
        frame = self._corrections.frame(raw, stream)
        if self._refiner is None or self._refiner[0] != stream.shape:
            self._refiner = stream.shape, self._choice.new_refiner(self._corrections.stream(stream))
        refined = self._refiner[1].refine(frame) if self._refiner[1] else frame
        factors = np.ones(stream.shape)
        np.divide(
            refined.depth_mm,
            frame.depth_mm,
            factors,
            where=frame.valid & refined.valid,
            dtype=float,
        )
        kept = kept_points(refined, self._limits)
        factors[refined.valid & ~kept] = 0
        self._counters.note_received(frame)
        self._counters.points_finished += int(np.count_nonzero(kept))
        self._counters.note_refined(refined)
        self._counters.note_finished(time.perf_counter() - started_s)
        self._after_each()
        return factors[:, ::-1] if self._corrections.options.unmirror else factors

    def _unplaced_beyond_the_limits(self, loaded: Loaded) -> np.ndarray:
        """A point with no pixel is not refined, so it has no confidence."""
        numbers, depth_mm = loaded.unplaced or (np.zeros(0, int), np.zeros(0))
        limits = self._limits
        least_mm, most_mm = limits.min_depth_mm or -np.inf, limits.max_depth_mm or np.inf
        return numbers[(depth_mm < least_mm) | (depth_mm > most_mm) | bool(limits.min_confidence)]

    def point_edits(self, loaded: Loaded, stream: StreamInfo) -> PointEdits:
        factors, frame = self.factors(loaded.frame, stream), loaded.frame
        moved = (factors != 1) & (factors != 0)
        assert frame.xy_mm is not None
        depth_mm = frame.depth_mm[moved].astype(float)
        from_centre_mm = np.maximum(depth_mm - (loaded.lens.centre_z_mm if loaded.lens else 0), 0.1)
        rays = np.stack([*frame.xy_mm[:, moved] / from_centre_mm, np.ones_like(depth_mm)])
        rays = (
            loaded.pose.turned(rays)
            if loaded.pose
            else np.stack(from_optical(list(rays), loaded.axes))
        )
        numbers = loaded.point_numbers
        numbers = np.arange(factors.size).reshape(factors.shape) if numbers is None else numbers
        return PointEdits(
            numbers[moved],
            rays * depth_mm * (factors[moved] - 1) / loaded.units.mm_per_unit,
            np.concatenate([numbers[factors == 0], self._unplaced_beyond_the_limits(loaded)]),
        )
