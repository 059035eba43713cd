"""A frame's points seen from above, where flying pixels show best."""

from __future__ import annotations

import numpy as np

from masktof_cam.formats.pictures import side_view
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.sinks.cloud import frame_xy_mm

_FAR_MOVE_SHARE = 0.02
#: The floor, lower down, would hide the gaps between things.
_UPPER_SHARE = 0.75


def before_and_after(
    raw: Frame, refined: Frame, stream: StreamInfo, model_name: str
) -> list[tuple[str, np.ndarray]]:
    """Two titled panels, with the points that moved far in red in both."""
    shown = raw.valid
    if shown[: round(_UPPER_SHARE * stream.height)].any():
        shown[round(_UPPER_SHARE * stream.height) :] = False
    points_mm = [
        (frame_xy_mm(frame, stream)[0][shown], frame.depth_mm[shown]) for frame in (raw, refined)
    ]
    has_moved = np.abs(points_mm[1][1] - points_mm[0][1]) > _FAR_MOVE_SHARE * points_mm[0][1]
    (left, right), (near, far) = (np.percentile(axis, [0.1, 99.9]) for axis in points_mm[0])
    margin_mm = 0.05 * max(right - left, far - near, 20)
    limits = left - margin_mm, right + margin_mm, near - margin_mm, far + margin_mm
    camera = "with the mask" if stream.registration else "plain camera"
    titles = (
        f"Raw from above, {camera}",
        f"{model_name}: {has_moved.sum()} points moved over 2 % (red)",
    )
    return [
        (title, side_view(*points, has_moved, limits)) for title, points in zip(titles, points_mm)
    ]
