"""One organised depth image, and what is constant for a stream of them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from masktof_cam.errors import MaskTofError
from masktof_cam.optics.axes import OPTICAL_AXES, CameraPose
from masktof_cam.optics.lens import Intrinsics, Rays, as_intrinsics
from masktof_cam.optics.phases import Phases
from masktof_cam.optics.registration import Registration

MAX_SIDE_PX = 4096
#: Anything farther is a wrong unit or an invalid marker.
MAX_DEPTH_MM = 60_000.0


def check_image_size(width: int, height: int, origin: object) -> None:
    if not (0 < width <= MAX_SIDE_PX and 0 < height <= MAX_SIDE_PX):
        raise MaskTofError(
            f"{origin} is {width} x {height} pixels; each side must be 1 to {MAX_SIDE_PX}."
        )


def is_point_list(shape: tuple[int, ...]) -> bool:
    """Whether a table is too narrow for an image, and has x, y, z and perhaps more in each row."""
    rows, columns = shape if len(shape) == 2 else (0, 0)
    return 3 <= columns <= 10 and rows > (16 if columns <= 4 else 16 * columns)


@dataclass(frozen=True, eq=False)
class Frame:
    """Images are H x W. Treat them as read-only: sinks on several threads share them."""

    depth_mm: np.ndarray  # float32 z along the optical axis; 0 where there is no point
    amplitude: np.ndarray | None = None  # uint16 or float32, on any linear scale
    index: int = 0  # counts the frames that the source delivered
    timestamp_ns: int = 0  # Unix time of arrival, or the stamp of a ROS message
    missed_before: int = 0  # frames lost between the previous one and this
    camera_timestamp_ns: int | None = None  # on the camera's own clock
    #: Measured x and y, 2 x H x W; present only where the stream's rays do not reproduce them.
    xy_mm: np.ndarray | None = None
    name: str = ""  # the stem of the file that held it
    correction_mm: np.ndarray | None = None  # refined minus measured depth
    confidence: np.ndarray | None = None  # the net's chance that a point is right
    truth_mm: np.ndarray | None = None  # from the simulator
    color: np.ndarray | None = None  # H x W x 3 uint8 RGB, from a cloud that has its own
    frame_id: str = ""  # the ROS frame that it came in
    arrived_ns: int | None = None  # Unix time of arrival, where `timestamp_ns` is the sender's
    #: REP 117's infinities, if it has any: int8, -1 for too near and 1 for too far. They are holes.
    out_of_range: np.ndarray | None = None
    #: Takes the place of the source's `info`, once a ROS camera has changed its lens or its size.
    changed_stream: StreamInfo | None = None
    phases: Phases | None = None  # the raw measurement, from a source that has it

    def stream_or(self, first: StreamInfo) -> StreamInfo:
        return self.changed_stream or first

    @property
    def valid(self) -> np.ndarray:
        return self.depth_mm > 0

    @property
    def logged_ns(self) -> int:
        """On our clock or a bag's. A sender's stamps may be on any clock, or all 0."""
        return self.timestamp_ns if self.arrived_ns is None else self.arrived_ns


@dataclass(frozen=True, eq=False)
class StreamInfo:
    source: str
    width: int
    height: int
    rays: Rays | None = None  # None if every frame carries `xy_mm`, or the lens is unknown
    intrinsics: Intrinsics | None = None
    serial: str = ""
    settings: dict[str, Any] = field(default_factory=dict)  # as read back from the camera
    registration: Registration | None = None
    frame_count: int | None = None  # None if endless or unknown
    is_live: bool = False  # frames keep coming whether or not they are taken
    #: What the source's own x, y and z are in the optical frame. Clouds are written in those.
    axes: tuple[str, ...] = OPTICAL_AXES
    camera_pose: CameraPose | None = None  # in place of `axes`, for a cloud in a robot's frame
    optical_frame_id: str = ""  # the camera's ROS frame, where its clouds come in another

    def __post_init__(self) -> None:
        """A program may give just (fx, fy, cx, cy)."""
        if self.intrinsics is not None:
            lens = as_intrinsics(self.intrinsics)
            object.__setattr__(self, "intrinsics", lens)
            object.__setattr__(self, "rays", self.rays or lens.rays(self.width, self.height))

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width
