"""Runs the paper's nets, which read depth, and the mask's mosaic or the amplitude."""

from __future__ import annotations

import time

import numpy as np

from masktof_cam.compiler.runtime.parallel import core_count
from masktof_cam.errors import MaskTofError
from masktof_cam.formats.model_files import TOFNET, Model
from masktof_cam.optics.registration import Registration
from masktof_cam.refine.backend import Refined
from masktof_cam.refine.images import cleaned, cleaned_amplitude, pad
from masktof_cam.refine.runtime import Session

_MULTIPLE_PX = 16
_MIN_SIDE_PX = 64  # for the Global variant's unpadded convolutions
#: A refined point stays in front of the camera, so that no point is lost.
_NEAREST_MM = 0.25


def _mosaic(model: Model, registration: Registration | None, height: int, width: int) -> np.ndarray:
    mosaic = np.ones((height, 9, width, 9), np.float32)
    if registration is not None and model.info.mask is not None:
        logits = model.info.glass_logits
        glass = model.info.mask.glass if logits is None else logits
        for view, image in enumerate(registration.apertures(glass, (height, width))):
            mosaic[:, view // 9, :, view % 9] = image
    return mosaic.reshape(1, 1, 9 * height, -1)


class PaperBackend:
    """The paper's net reads absolute depth, so it never runs in half precision."""

    def __init__(
        self, model: Model, provider: str, shape: tuple[int, int], registration: Registration | None
    ) -> None:
        least = np.maximum(shape, _MIN_SIDE_PX if model.info.architecture == "paper-global" else 1)
        self._depth_mm = pad(np.zeros(least, np.float32), _MULTIPLE_PX)
        height, width = self._depth_mm.shape
        self._inputs = {"depth_mm": self._depth_mm[None, None]}
        constants = {}
        if model.info.architecture == TOFNET:
            self._inputs["amplitude"] = np.zeros_like(self._inputs["depth_mm"])
        else:
            constants["mosaic"] = _mosaic(model, registration, height, width)
        sizes = {
            "rows": height,
            "columns": width,
            "cell_rows": 9 * height,
            "cell_columns": 9 * width,
        }
        session = Session(model.path, provider, sizes, core_count(), half_precision=False)
        self._binding = session.bind(self._inputs, constants)
        self.stage_seconds = (0.0, 0.0)

    def run(self, depth_mm: np.ndarray, amplitude: np.ndarray | None) -> Refined:
        depth_mm = cleaned(depth_mm)
        height, width = depth_mm.shape
        self._depth_mm[:height, :width] = depth_mm
        if "amplitude" in self._inputs:
            if amplitude is None:
                raise MaskTofError("ToFNet reads correlation images, so it needs the amplitude.")
            self._inputs["amplitude"][0, 0, :height, :width] = cleaned_amplitude(amplitude)
        started = time.perf_counter()
        self._binding.run()
        self.stage_seconds = (0.0, time.perf_counter() - started)
        refined = np.maximum(self._binding.outputs[0][0, 0, :height, :width], _NEAREST_MM) * (
            depth_mm > 0
        )
        return Refined(refined, refined - depth_mm)
