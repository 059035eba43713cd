"""What a masked model of format 2 is told of its mask, as planes of 2 x 2 blocks."""

from __future__ import annotations

import numpy as np

from masktof_cam.compiler.plan.layout import padded_shape
from masktof_cam.formats.model_files import Model
from masktof_cam.optics.apertures import MIN_THROUGHPUT, aperture_moments, describe_apertures
from masktof_cam.optics.registration import Registration
from masktof_cam.refine.images import pad_to

#: At a time, which bounds the memory that a large frame takes.
_ROWS = 512


def mask_input_channels(model: Model) -> dict[str, int]:
    channels = {"throughput": 4, "apertures": 4 * model.info.aperture_terms}
    return {name: channels[name] for name in model.info.interface[0] if name in channels}


def as_blocks(images: np.ndarray) -> np.ndarray:
    """N x H x W to 1 x 4N x H/2 x W/2."""
    count, height, width = images.shape
    blocks = images.reshape(count, height // 2, 2, width // 2, 2).transpose(0, 2, 4, 1, 3)
    return np.ascontiguousarray(blocks, np.float32).reshape(1, -1, height // 2, width // 2)


def mask_inputs(
    model: Model, registration: Registration, shape: tuple[int, int], rows: range, width: int
) -> dict[str, np.ndarray]:
    """What a masked model is told of some rows of a sensor of `shape`, padded to `width`."""
    assert model.info.mask is not None
    terms, on_sensor = model.info.aperture_terms, range(rows.start, min(rows.stop, shape[0]))
    apertures = registration.apertures(
        (registration.mask or model.info.mask).glass, shape, on_sensor
    )
    moments = pad_to(aperture_moments(apertures, max(terms, 1)), (len(rows), width))
    inputs = {"throughput": as_blocks(moments[:1] + np.float32(MIN_THROUGHPUT))}
    if terms:
        inputs["apertures"] = as_blocks(np.stack(describe_apertures(*moments)))
    return inputs


def whole_mask_inputs(
    model: Model, registration: Registration | None, shape: tuple[int, int]
) -> dict[str, np.ndarray]:
    if registration is None:
        return {}
    height, width = padded_shape(shape)
    inputs = {
        name: np.empty((1, channels, height // 2, width // 2), np.float32)
        for name, channels in mask_input_channels(model).items()
    }
    for top in range(0, height, _ROWS):
        rows = range(top, min(top + _ROWS, height))
        for name, part in mask_inputs(model, registration, shape, rows, width).items():
            inputs[name][:, :, rows.start // 2 : rows.stop // 2] = part
    return inputs
