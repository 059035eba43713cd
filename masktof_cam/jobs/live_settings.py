"""The settings of a live run that may change while it goes on."""

from __future__ import annotations

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Mapping, Protocol, Sequence

from masktof_cam.errors import MaskTofError, UsageError, warn
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.jobs.model_choice import ModelChoice
from masktof_cam.refine.refiner import check_smoothing
from masktof_cam.sinks.cloud import CloudOptions

#: A parameter cannot be unset, so 0 stands for no limit.
LIMITS = ("min_depth_mm", "max_depth_mm", "min_confidence")


class _Output(Protocol):
    options: CloudOptions


class LiveSettings:
    def __init__(
        self,
        choice: ModelChoice,
        stream: StreamInfo,
        options: CloudOptions,
        outputs: Sequence[_Output],
    ) -> None:
        self._choice, self._stream, self._options, self._outputs = choice, stream, options, outputs
        self._refiner, self._model = choice.refiner(stream), choice.model_for(stream)
        self._compiling = ThreadPoolExecutor(1, "smoothing")

    def refine(self, frame: Frame) -> Frame:
        return self._refiner.refine(frame) if self._refiner else frame

    def numbers(self) -> dict[str, float]:
        """A limit of 0 is none."""
        limits = {name: getattr(self._options, name) or 0 for name in LIMITS}
        return {**limits, "smoothing": self._choice.smoothing} if self._model else limits

    def change(self, numbers: Mapping[str, float]) -> None:
        """All of them or none. Frames keep the old smoothing while the new one is compiled."""
        limits: dict[str, Any] = {key: numbers[key] or None for key in LIMITS if key in numbers}
        options, model = dataclasses.replace(self._options, **limits), self._model
        if (options.min_confidence or 0) > 1:
            raise UsageError("min_confidence must be from 0 to 1.")
        if options.min_confidence and not (model and "confidence" in model.info.interface[1]):
            raise UsageError("min_confidence needs a model that gives confidence, as ours do.")
        if model and "smoothing" in numbers:
            check_smoothing(model, numbers["smoothing"])
            self._compiling.submit(self._smooth_by, numbers["smoothing"])
        self._options = options
        for output in self._outputs:
            output.options = options

    def _smooth_by(self, smoothing: float) -> None:
        try:
            self._refiner = self._choice.new_refiner(self._stream, smoothing=smoothing)
        except MaskTofError as error:
            warn(f"The smoothing stays as it was. {error}")

    def close(self) -> None:
        self._compiling.shutdown()
