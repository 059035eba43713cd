"""The picture that lets a person judge a fit."""

from __future__ import annotations

import cv2
import numpy as np

from masktof_cam.formats import pictures
from masktof_cam.optics.registration import Registration
from masktof_cam.registration.alignment import misalignment_px
from masktof_cam.registration.flat_field import FlatField, Prediction

_PANEL = (640, 480)
_DETAIL_PX = (80, 60)


def fit_picture(image: np.ndarray, registration: Registration) -> np.ndarray:
    assert registration.mask is not None
    shape = image.shape[0], image.shape[1]
    measured = FlatField.measure(image, registration.mask).contrast
    predicted = Prediction(registration.mask).image(registration.pose, shape)
    outside = registration.outside_mask(shape)
    inside = np.ones(shape, bool) if outside is None else ~outside
    predicted *= inside
    predicted *= float((measured * predicted).sum() / (predicted * predicted).sum())
    reach = 3 * float(predicted[inside].std())
    middle = [int(axis.mean()) for axis in np.nonzero(inside)]
    detail = tuple(
        slice(max(0, m - side // 2), m + side // 2) for m, side in zip(middle, _DETAIL_PX[::-1])
    )
    alignment = pictures.heat_map(
        misalignment_px(registration.pose, shape), 0, 0.5, cv2.COLORMAP_VIRIDIS
    )
    panels = [
        ("Measured (detail)", pictures.heat_map(measured[detail], -reach, reach, None)),
        ("Predicted (detail)", pictures.heat_map(predicted[detail], -reach, reach, None)),
        (
            "Residual (whole sensor, same scale)",
            pictures.heat_map(measured - predicted, -reach, reach, None),
        ),
        ("Misalignment: violet 0, yellow 0.5 px; black has no mask", alignment * inside[..., None]),
    ]
    return pictures.sheet(
        [
            (title, cv2.resize(panel, _PANEL, interpolation=cv2.INTER_NEAREST))
            for title, panel in panels
        ],
        2,
    )
