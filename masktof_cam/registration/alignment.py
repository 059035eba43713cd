"""How far a registered mask is from lying on whole pixels, and how far it has drifted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from masktof_cam.optics.pose import Pose
from masktof_cam.optics.registration import Registration
from masktof_cam.registration.flat_field import pixel_centres

#: From the tolerances in calibration/README.md.
WELL_ALIGNED_PX = 1 / 9
MAX_DRIFT_PX = 1 / 9


def _signed_fraction(values: np.ndarray, period: float = 1.0) -> np.ndarray:
    return values - np.rint(values / period) * period


def misalignment_px(pose: Pose, shape: tuple[int, int]) -> np.ndarray:
    """For each pixel, the distance from its centre to the centre of the nearest mask pixel."""
    return np.hypot(
        *(_signed_fraction(m - 0.5) for m in pose.to_mask(*pixel_centres(shape), shape))
    )


@dataclass(frozen=True)
class Advice:
    """Moves of the plate along its own axes: x to the right and y down in the exported PNG."""

    move_x_um: float
    move_y_um: float
    turn_deg: float  # from x towards y
    scale: float
    focus: float
    well_aligned_share: float

    @classmethod
    def of(
        cls, registration: Registration, shape: tuple[int, int], pixel_pitch_um: float
    ) -> Advice:
        pose = registration.pose
        middle = np.array(shape[1] // 2 + 0.5), np.array(shape[0] // 2 + 0.5)
        move_x, move_y = (
            float(_signed_fraction(m - 0.5)) * pixel_pitch_um for m in pose.to_mask(*middle, shape)
        )
        turn_deg = float(_signed_fraction(np.array(pose.rotation_deg), 90)) * (
            1 if pose.mirrored else -1
        )
        is_good = misalignment_px(pose, shape) <= WELL_ALIGNED_PX
        if (outside := registration.outside_mask(shape)) is not None:
            is_good &= ~outside
        return cls(
            move_x,
            move_y,
            turn_deg,
            pose.scale,
            registration.fit.get("focus", 1.0),
            float(is_good.mean()),
        )

    @property
    def moves(self) -> str:
        return (
            f"move X {self.move_x_um:+5.1f} um, Y {self.move_y_um:+5.1f} um, "
            f"turn {self.turn_deg:+.3f} deg"
        )

    def __str__(self) -> str:
        return (
            f"{self.moves}, scale {self.scale:.4f}, focus {self.focus:.2f}, "
            f"well aligned {self.well_aligned_share:.0%}"
        )


def drift_px(before: Pose, after: Pose, shape: tuple[int, int], tile_px: int) -> float:
    """The largest movement of the pattern over the sensor. A whole tile is no movement."""
    x, y = np.meshgrid(np.linspace(0, shape[1], 9), np.linspace(0, shape[0], 9))
    moved = np.stack(after.to_mask(x, y, shape)) - np.stack(before.to_mask(x, y, shape))
    at_centre = moved[:, 4:5, 4:5]
    return float(np.hypot(*(moved - at_centre + _signed_fraction(at_centre, tile_px))).max())
