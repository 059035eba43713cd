"""Frame in, frame out: puts flying pixels back on their surfaces."""

from __future__ import annotations

import dataclasses
import functools
import numbers
import os
from pathlib import Path
from typing import Any

import numpy as np

from masktof_cam.compiler.limits import NotCompiledError
from masktof_cam.errors import MaskTofError, UsageError, warn
from masktof_cam.formats.model_files import Model, load_model
from masktof_cam.formats.model_graphs import has_smoothing, read_graph
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.optics.registration import Registration
from masktof_cam.refine.allocator import reuse_freed_memory
from masktof_cam.refine.backend import Backend, Refined
from masktof_cam.refine.block_alignment import ShiftedBackend, margins_px
from masktof_cam.refine.compiled import CompiledBackend
from masktof_cam.refine.corners import smooth_corners
from masktof_cam.refine.glare_removal import GlareRemover, load_glare
from masktof_cam.refine.graph import GraphBackend
from masktof_cam.refine.images import cleaned, cleaned_amplitude
from masktof_cam.refine.paper import PaperBackend
from masktof_cam.refine.repeats import repeat_factor, repeated
from masktof_cam.refine.routes import Route, routes_to_try
from masktof_cam.refine.runtime import ProviderUnavailableError
from masktof_cam.refine.temporal import TemporalFilter
from masktof_cam.refine.version_1 import Version1Backend
from masktof_cam.registration.rig_warnings import warn_if_masked, warn_if_misaligned


class Refiner:
    """Refines the frames of one stream, one at a time. Points move only along their own rays.

    `model` is `fast`, `quality`, `open-fast`, `open` or an ONNX file. By default it is `fast` if
    the stream has a mask registration and `open` if not. With `temporal`, earlier frames steady
    whatever is still. `smoothing` is from 0 to 1; at 0, a point that is not moved to another
    surface comes out as it went in. Without `compile`, the model runs in ONNX Runtime.
    `glare` is a file from `calibrate-glare`.

    It can be pickled, and used after a fork. Either way, it then starts with no earlier frames.
    """

    def __init__(
        self,
        stream: StreamInfo,
        model: str | Path | Model | None = None,
        *,
        provider: str = "auto",
        temporal: bool = False,
        smoothing: float = 1.0,
        compile: bool = True,
        glare: str | Path | None = None,
    ) -> None:
        if not isinstance(stream, StreamInfo):
            raise MaskTofError("`stream` must be a StreamInfo, such as a source's `info`.")
        registration = self._registration = stream.registration
        if not isinstance(model, Model):
            model = load_model(model or ("fast" if registration else "open"))
        _check_mask(model, stream)
        check_smoothing(model, smoothing)
        self._stream, self._glare = stream, None if glare is None else load_glare(glare, stream)
        reuse_freed_memory()
        self._model, self._smoothing = model, float(smoothing)
        self._corner_share = self._smoothing if has_smoothing(model) else 0
        self._first_shape = self._shape = stream.shape
        self._outside = None if registration is None else registration.outside_mask(stream.shape)
        if self._outside is not None:
            warn(
                f"{self._outside.mean():.1%} of the pixels lie outside the mask. "
                "They pass through unrefined, with confidence 0."
            )
        if registration is not None:
            warn_if_misaligned(registration, stream.shape)
        self._looks_for_mask = registration is None
        self._asked_provider, self._is_temporal, self._may_compile = provider, temporal, compile
        self._start_in_this_process()

    def __getstate__(self) -> dict[str, Any]:
        """Machine code, threads and earlier frames stay behind."""
        running = "_backend", "_backend_of_factor", "_temporal", "_remover", "_process_id"
        return {**vars(self), **dict.fromkeys(running)}

    def _start_in_this_process(self) -> None:
        """Again after a fork, as a child has neither its parent's threads nor its GPU."""
        may_compile = self._may_compile
        self._temporal = TemporalFilter(self._shape, may_compile) if self._is_temporal else None
        self._remover = self._glare and GlareRemover(self._glare, self._stream, may_compile)
        self._start(
            routes_to_try(self._asked_provider, may_compile and self._model.info.format_version > 1)
        )
        self._backend_of_factor, self._process_id = {1: self._backend}, os.getpid()

    def _start(self, routes: list[Route]) -> None:
        for route, following in zip(routes, [*routes[1:], None]):
            self._route = route
            try:
                self._backend = self._new_backend(self._shape)
                return
            except NotCompiledError as error:
                reason = f"{self._model.name} cannot run compiled on {self.provider}: {error}."
                if following is None:
                    raise MaskTofError(f"{reason} Run `masktof-cam doctor`.") from error
                warn(f"{reason} Trying {following}.")
            except ProviderUnavailableError as error:
                if following is None:
                    raise
                warn(f"{error} Trying {following}.")

    def _new_backend(self, shape: tuple[int, int]) -> Backend:
        registration = self._registration
        if registration and any(margins := margins_px(self._model, registration, shape)):
            return ShiftedBackend(self._backend_for, shape, registration, margins)
        return self._backend_for(shape, registration)

    def _backend_for(self, shape: tuple[int, int], registration: Registration | None) -> Backend:
        info, arguments = self._model.info, (self._model, self.provider, shape, registration)
        if self._route.is_compiled:
            return CompiledBackend(*arguments, smoothing=self._smoothing)
        if info.format_version > 1:
            return GraphBackend(*arguments, smoothing=self._smoothing)
        return (PaperBackend if info.neighbourhood is None else Version1Backend)(*arguments)

    @property
    def provider(self) -> str:
        """The one that is really in use: tensorrt, cuda or cpu."""
        return self._route.provider

    @property
    def is_compiled(self) -> bool:
        """If not, the model runs in ONNX Runtime."""
        return self._route.is_compiled

    @property
    def model_name(self) -> str:
        return self._model.name

    @property
    def stage_seconds(self) -> tuple[float, float]:
        """What the last frame spent on the host and in the net."""
        return self._backend.stage_seconds if self._backend else (0.0, 0.0)

    def reset(self) -> None:
        """Forget earlier frames. That happens unasked at a gap in a stream."""
        if self._temporal is not None:
            self._temporal.reset()

    def refine(self, frame: Frame) -> Frame:
        """A new frame with refined depth, `correction_mm` and `confidence`. Holes stay holes."""
        if not isinstance(frame, Frame):
            raise MaskTofError("`frame` must be a Frame. For a bare array, call `refine_depth`.")
        if self._process_id != os.getpid():
            self._start_in_this_process()
        shape = frame.changed_stream.shape if frame.changed_stream else self._first_shape
        if shape != self._shape and self._registration is None:
            self._backend_of_factor = {1: self._new_backend(shape)}
            self._shape = shape
        for image in (frame.depth_mm, frame.amplitude):
            if image is not None and image.shape != self._shape:
                raise MaskTofError(
                    f"This refiner takes frames of {self._shape}, not {image.shape}."
                )
        if self._looks_for_mask and frame.amplitude is not None:
            self._looks_for_mask = not warn_if_masked(cleaned_amplitude(frame.amplitude))
        by_model = functools.partial(self._by_model, factor=self._choose_backend(frame.depth_mm))
        return self._remover.refine(frame, by_model) if self._remover else by_model(frame)

    def _by_model(self, frame: Frame, factor: int) -> Frame:
        each = np.s_[::factor, ::factor]
        amplitude = None if frame.amplitude is None else frame.amplitude[each]
        refined = self._run(frame, frame.depth_mm[each], amplitude)
        if self._corner_share:
            smooth_corners(
                refined.depth_mm, refined.correction_mm, self._corner_share, self.is_compiled
            )
        if factor > 1:
            refined = repeated(refined, frame.depth_mm, factor)
        if self._outside is not None:
            np.copyto(refined.depth_mm, cleaned(frame.depth_mm), where=self._outside)
            for image in refined[1:]:
                if image is not None:
                    image[self._outside] = 0
        return dataclasses.replace(frame, **refined._asdict())

    def _choose_backend(self, depth_mm: np.ndarray) -> int:
        """Returns how many times each pixel is repeated along a side."""
        is_possible = self._registration is None and self._model.info.format_version > 1
        factor = repeat_factor(depth_mm) if is_possible else 1
        if factor not in self._backend_of_factor:
            height, width = (side // factor for side in self._shape)
            warn(
                f"Each pixel of the depth is stored {factor} x {factor} times. It is refined at "
                f"its true size, {width} x {height}, and repeated again."
            )
            self._backend_of_factor[factor] = self._new_backend((height, width))
        self._backend = self._backend_of_factor[factor]
        return factor

    def _run(self, frame: Frame, depth_mm: np.ndarray, amplitude: np.ndarray | None) -> Refined:
        if self._temporal is None:
            return self._backend.run(depth_mm, amplitude)
        measured_mm = cleaned(depth_mm)
        light = None if amplitude is None else cleaned_amplitude(amplitude)
        refined = self._backend.run(*self._temporal.steadied(frame, measured_mm, light))
        self._temporal.hold(refined.depth_mm, refined.confidence)
        np.subtract(refined.depth_mm, measured_mm, out=refined.correction_mm)
        return refined


class StrictRefiner(Refiner):
    """On exactly one route, to test or time it. If that does not start, the error says why."""

    def __init__(self, route: Route, stream: StreamInfo, model: str) -> None:
        self._only_route = route
        super().__init__(stream, model, provider=route.provider, compile=route.is_compiled)

    def _start(self, routes: list[Route]) -> None:
        super()._start([self._only_route])


def check_smoothing(model: Model, smoothing: float) -> None:
    if not (isinstance(smoothing, (float, numbers.Real)) and 0 <= smoothing <= 1):
        raise UsageError(f"The smoothing is {smoothing!r}; it must be a number from 0 to 1.")
    if smoothing != 1:
        read_graph(model, smoothing)  # refuses a model that has none


def _check_mask(model: Model, stream: StreamInfo) -> None:
    registration = stream.registration
    if model.info.mask is None:
        if registration is not None:
            raise MaskTofError(
                f"The model {model.name} is for a camera with no mask, but a mask is registered. "
                "Use the model fast or quality; if there was no mask, pass --calibration none."
            )
    elif registration is None:
        raise MaskTofError(
            f"The model {model.name} is for the mask rig, and needs to know where the mask lies: "
            "pass --calibration with the file from `masktof-cam calibrate`, or aligned. "
            "For a camera with no mask, use the model open or open-fast."
        )
    elif registration.mask is not None and not model.info.takes(registration.mask):
        raise MaskTofError(
            f"The model {model.name} was trained for mask {model.info.mask.identity}, but the "
            f"registration is for mask {registration.mask_identity}. "
            "Use fast or quality, which take any mask, or that mask's own model."
        )
