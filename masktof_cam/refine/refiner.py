"""Frame in, frame out: puts flying pixels back on their surfaces."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import numpy as np

from masktof_cam.errors import MaskTofError, warn
from masktof_cam.formats.model_files import Model, load_model
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.refine.allocator import reuse_freed_memory
from masktof_cam.refine.backends import ChoosingBackend, PaperBackend
from masktof_cam.refine.runtime import ProviderUnavailableError, providers_to_try


class Refiner:
    """Refines the frames of one stream, one at a time. Points move only along their own rays.

    `model` is `fast`, `quality`, `open` or an ONNX file. By default it is `fast` if the stream
    has a mask registration and `open` if not.
    """

    def __init__(
        self, stream: StreamInfo, model: str | Path | Model | None = None, *, provider: str = "auto"
    ) -> None:
        registration = stream.registration
        if not isinstance(model, Model):
            model = load_model(model or ("fast" if registration else "open"))
        _check_mask(model, stream)
        reuse_freed_memory()
        self._model, self._shape = model, stream.shape
        self._outside = None if registration is None else registration.outside_mask(stream.shape)
        if self._outside is not None:
            warn(
                f"{self._outside.mean():.1%} of the pixels lie outside the mask. "
                "They pass through unrefined, with confidence 0."
            )
        backend = PaperBackend if model.info.neighbourhood is None else ChoosingBackend
        candidates = providers_to_try(provider)
        for candidate in candidates:
            try:
                self._backend = backend(model, candidate, stream.shape, registration)
            except ProviderUnavailableError as error:
                if candidate == candidates[-1]:
                    raise
                warn(f"{error} Trying the next provider.")
            else:
                #: The provider that is really in use: tensorrt, cuda or cpu.
                self.provider = candidate
                break

    @property
    def model_name(self) -> str:
        return self._model.name

    @property
    def stage_seconds(self) -> tuple[float, float]:
        """What the last frame spent in preparation and in the net."""
        return self._backend.stage_seconds

    def refine(self, frame: Frame) -> Frame:
        """A new frame with refined depth, `correction_mm` and `confidence`. Holes stay holes."""
        if frame.depth_mm.shape != self._shape:
            raise MaskTofError(
                f"This refiner takes frames of {self._shape}, not {frame.depth_mm.shape}."
            )
        # fmax also turns NaN into a hole, which a frame built by hand may hold.
        measured_mm = np.fmax(frame.depth_mm, 0, dtype=np.float32, order="C")
        amplitude = frame.amplitude
        if amplitude is not None and amplitude.dtype != np.uint16:
            amplitude = np.fmax(amplitude, 0, dtype=np.float32, order="C")
        images = self._backend.run(measured_mm, amplitude)
        if self._outside is not None:
            np.copyto(images[0], measured_mm, where=self._outside)
            np.copyto(images[1:], 0, where=self._outside)
        return dataclasses.replace(
            frame,
            depth_mm=images[0],
            correction_mm=images[1],
            confidence=images[2] if len(images) > 2 else None,
        )


def _check_mask(model: Model, stream: StreamInfo) -> None:
    registration = stream.registration
    if model.info.mask is None:
        if registration is not None:
            raise MaskTofError(
                f"The model {model.name} is for a camera with no mask, but a mask is registered. "
                "Use --model fast or quality; if there was no mask, pass --calibration none."
            )
    elif registration is None:
        raise MaskTofError(
            f"The model {model.name} needs the mask's registration: pass --calibration FILE.json "
            "or aligned. For a camera with no mask, use --model open."
        )
    elif registration.mask_identity not in (None, model.info.mask.identity):
        raise MaskTofError(
            f"The model {model.name} was trained for mask {model.info.mask.identity}, but the "
            f"registration is for mask {registration.mask_identity}. "
            "Use that mask's model, or train one."
        )
