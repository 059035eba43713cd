"""Shifts a frame by a pixel, so that a mask's wide pixels lie where the net mostly saw them."""

from __future__ import annotations

import dataclasses
from typing import Callable

import numpy as np

from masktof_cam.formats.model_files import Model
from masktof_cam.optics.apertures import widest_in_block
from masktof_cam.optics.registration import Registration
from masktof_cam.refine.backend import Backend, Refined
from masktof_cam.registration.flat_field import Prediction


def margins_px(
    model: Model, registration: Registration | None, shape: tuple[int, int]
) -> tuple[int, int]:
    """The rows and columns, 0 or 1 of each, that put the widest pixels first in their blocks."""
    if not (model.info.takes_any_mask and model.info.mask and registration) or min(shape) == 1:
        return 0, 0
    light = Prediction(registration.mask or model.info.mask).image(registration.pose, shape)
    return widest_in_block(light + 1)


def with_margins(
    shape: tuple[int, int], registration: Registration, margins: tuple[int, int]
) -> tuple[tuple[int, int], Registration]:
    """Both, for an image with those margins on both sides, which keeps its centre."""
    rows, columns = margins
    pose, outline = registration.pose, registration.covered_polygon_px
    x, y = np.add(pose.offset_px, pose.sensor_step(columns, rows)).tolist()
    return (shape[0] + 2 * rows, shape[1] + 2 * columns), dataclasses.replace(
        registration,
        pose=dataclasses.replace(pose, offset_px=(x, y)),
        covered_polygon_px=outline and tuple((x + columns, y + rows) for x, y in outline),
    )


class ShiftedBackend:
    """Runs another back end on frames with a margin of holes."""

    def __init__(
        self,
        new_backend: Callable[[tuple[int, int], Registration], Backend],
        shape: tuple[int, int],
        registration: Registration,
        margins: tuple[int, int],
    ) -> None:
        (height, width), (rows, columns) = shape, margins
        larger, shifted = with_margins(shape, registration, margins)
        self._backend = new_backend(larger, shifted)
        self._images = np.zeros((2, *larger), np.float32)
        self._inner = np.s_[rows : rows + height, columns : columns + width]
        self.stage_seconds = (0.0, 0.0)

    def run(self, depth_mm: np.ndarray, amplitude: np.ndarray | None) -> Refined:
        with np.errstate(over="ignore"):
            self._images[0][self._inner] = depth_mm
            self._images[1][self._inner] = 0 if amplitude is None else amplitude
        larger = self._backend.run(*self._images)
        self.stage_seconds = self._backend.stage_seconds
        return Refined(*(image[self._inner].copy() for image in larger if image is not None))
