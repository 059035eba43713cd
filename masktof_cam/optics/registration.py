"""A mask registration, and its form as JSON values."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any, Iterator

import cv2
import numpy as np

from masktof_cam.errors import MaskTofError, check_format_version
from masktof_cam.optics.mask import Mask
from masktof_cam.optics.pose import Pose

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Registration:
    """Only the pose is required; what a file leaves out is not checked."""

    pose: Pose = field(default_factory=Pose)
    mask: Mask | None = None
    image_size: tuple[int, int] | None = None  # width, height
    #: The outline of the part of the sensor that the mask covers; None for all of it.
    covered_polygon_px: tuple[tuple[float, float], ...] | None = None
    camera_serial: str = ""
    fit: dict[str, float] = field(default_factory=dict)

    @property
    def mask_identity(self) -> str | None:
        return None if self.mask is None else self.mask.identity

    def outside_mask(self, shape: tuple[int, int]) -> np.ndarray | None:
        if self.covered_polygon_px is None:
            return None
        corners = np.rint(self.covered_polygon_px).astype(np.int32)
        outside = cv2.fillPoly(np.ones(shape, np.uint8), [corners], (0,)) > 0
        return outside if outside.any() else None

    def apertures(
        self, glass: np.ndarray, shape: tuple[int, int], only_rows: range | None = None
    ) -> Iterator[np.ndarray]:
        """Each view's transmission at each pixel; fully open outside the mask."""
        outside = self.outside_mask(shape)
        if outside is not None and only_rows is not None:
            outside = outside[only_rows]
        for transmission in self.pose.apertures(glass, shape, only_rows):
            if outside is not None:
                transmission[outside] = glass.max()
            yield transmission

    def to_json(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            **dataclasses.asdict(self.pose),
            "image_size": self.image_size,
            "camera_serial": self.camera_serial,
            "fit": self.fit,
            "covered_polygon_px": self.covered_polygon_px,
            "mask": self.mask and self.mask.to_json(),
        }

    @classmethod
    def from_json(cls, stored: Any, origin: object) -> Registration:
        try:
            if not isinstance(stored, dict):
                raise ValueError("it is not a JSON object")
            check_format_version(stored["format_version"], FORMAT_VERSION, origin)
            size, polygon = stored.get("image_size"), stored.get("covered_polygon_px")
            width, height = _pair(size, "image_size") if size else (0, 0)
            return cls(
                _pose_from_json(stored),
                Mask.from_json(stored["mask"]) if stored.get("mask") else None,
                (int(width), int(height)) if size else None,
                tuple(_pair(corner, "covered_polygon_px") for corner in polygon)
                if polygon
                else None,
                str(stored.get("camera_serial") or ""),
                {
                    key: stored_number(value, key)
                    for key, value in dict(stored.get("fit") or {}).items()
                },
            )
        except KeyError as error:
            raise MaskTofError(
                f"The registration in {origin} has no {error}. Run `calibrate`."
            ) from error
        except (TypeError, ValueError) as error:
            raise MaskTofError(f"The registration in {origin} cannot be used: {error}.") from error


def stored_number(value: Any, key: str, low: float = -1e6, high: float = 1e6) -> float:
    if isinstance(value, bool) or not isinstance(value, (int, float)):
        raise ValueError(f"{key} is {value!r}, not a number")
    if not low <= value <= high or math.isnan(value):
        raise ValueError(f"{key} is {value}, outside {low:g} to {high:g}")
    return float(value)


def _pair(value: Any, key: str) -> tuple[float, float]:
    if not isinstance(value, (list, tuple)) or len(value) != 2:
        raise ValueError(f"{key} needs two numbers, not {value!r}")
    return stored_number(value[0], key), stored_number(value[1], key)


def _pose_from_json(stored: dict[str, Any]) -> Pose:
    if not isinstance(stored["mirrored"], bool):
        raise ValueError(f"mirrored is {stored['mirrored']!r}, not true or false")
    return Pose(
        _pair(stored["offset_px"], "offset_px"),
        stored_number(stored["rotation_deg"], "rotation_deg"),
        stored_number(stored["scale"], "scale", 0.1, 10),
        stored["mirrored"],
        stored_number(stored.get("distortion", 0), "distortion", -0.5, 0.5),
        stored_number(stored.get("blur_px", 0), "blur_px", 0, 10),
    )
