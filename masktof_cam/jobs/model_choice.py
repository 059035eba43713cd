"""The model of a run, and the sources and refiners that go with it."""

from __future__ import annotations

import contextlib
from typing import Any, Iterator, Union

from masktof_cam.errors import UsageError
from masktof_cam.formats.model_files import Model, load_mask, load_model
from masktof_cam.frame import StreamInfo
from masktof_cam.jobs.supervisor import Supervisor
from masktof_cam.refine.glare_removal import GlareRemover, load_glare
from masktof_cam.refine.refiner import Refiner
from masktof_cam.refine.routes import Route
from masktof_cam.registration.rig_warnings import DriftWatch, warn_if_misaligned
from masktof_cam.sources.base import Source
from masktof_cam.sources.opener import open_for_run
from masktof_cam.sources.options import SourceOptions

AnyRefiner = Union[Refiner, GlareRemover]


class ModelChoice:
    """The --model option. A model is loaded at once, so a bad name fails before a camera opens."""

    def __init__(
        self,
        name: str | None,
        refining: dict[str, Any] | None = None,
        plain_default: str = "open",
        supervisor: Supervisor | None = None,
    ) -> None:
        self._is_off, self._refining = name == "none", refining or {}
        for setting, unset in (("temporal", False), ("smoothing", 1)):
            if self._is_off and self._refining.get(setting, unset) != unset:
                raise UsageError(f"--{setting} is part of refinement, so it needs a model.")
        self._model: Model | None = None if name in (None, "none") else load_model(name or "")
        self.mask = self._model.info.mask if self._model else None
        self.smoothing: float = self._refining.get("smoothing", 1.0)
        self._plain_default, self._supervisor = plain_default, supervisor or Supervisor()
        self._last: tuple[object, AnyRefiner | None] | None = None
        self._announced: set[str] = set()

    def open(
        self, spec: str | None, options: dict[str, Any], calibration: str | None, paced: bool
    ) -> Source:
        source = open_for_run(
            spec, SourceOptions(**options), calibration, paced=paced, model_mask=self.mask
        )
        self._supervisor.note_input(source.reading)
        return source

    def model_for(self, stream: StreamInfo) -> Model | None:
        if self._is_off:
            return None
        return self._model or load_model("fast" if stream.registration else self._plain_default)

    def new_refiner(self, stream: StreamInfo, **changes: Any) -> AnyRefiner | None:
        if (model := self.model_for(stream)) is None:
            if (path := self._refining.get("glare")) is None:
                return None
            return GlareRemover(load_glare(path, stream), stream, self._refining["compile"])
        refiner = Refiner(stream, model, **{**self._refining, **changes})
        route = Route(refiner.provider, refiner.is_compiled)
        if (line := f"Refining with {refiner.model_name} on {route}.") not in self._announced:
            self._announced.add(line)
            self._supervisor.note(line)
        return refiner

    def refiner(self, stream: StreamInfo) -> AnyRefiner | None:
        """The last one again, if it serves."""
        key: list[object] = [stream.shape, stream.registration and stream.registration.to_json()]
        if self._refining.get("glare"):  # whose file is held to each camera
            key += [stream.serial, stream.intrinsics]
        if self._last is None or self._last[0] != key:
            self._last = key, self.new_refiner(stream)
        return self._last[1]

    @contextlib.contextmanager
    def rig_watch(self, stream: StreamInfo) -> Iterator[DriftWatch | None]:
        """Warns now of a mask that is badly aligned, and later of one that drifts."""
        registration = stream.registration
        if registration is None:
            yield None
            return
        warn_if_misaligned(registration, stream.shape)
        mask = registration.mask or self.mask or load_mask()
        with contextlib.closing(DriftWatch(registration, mask, stream.shape)) as watch:
            yield watch
