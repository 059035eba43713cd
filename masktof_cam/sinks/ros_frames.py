"""A refined frame as ROS 2 messages, for a bag or for the wire."""

from __future__ import annotations

from typing import Container

import numpy as np

from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.ros import messages as ros
from masktof_cam.ros.arrays import with_infinities
from masktof_cam.sinks.cloud import CloudOptions, kept_points, number_field, xyz_fields
from masktof_cam.sinks.frame_colors import frame_colors
from masktof_cam.sinks.frame_files import lens_for_depth_images
from masktof_cam.sinks.records import Field, packed

DEFAULT_PREFIX = "masktof/refined"
TYPE_OF_NAME = {
    "points": ros.POINT_CLOUD,
    "depth/image": ros.IMAGE,
    "depth/camera_info": ros.CAMERA_INFO,
    "confidence": ros.IMAGE,
}


def _cloud(frame: Frame, stream: StreamInfo, options: CloudOptions, kept: np.ndarray) -> bytes:
    fields = dict(zip("xyz", xyz_fields(frame, stream, 1e-3)))
    if not options.xyz_only:
        fields["intensity"] = number_field(frame.amplitude, frame)
    if options.color != "depth":  # viewers colour by depth themselves
        blue_first = np.ascontiguousarray(frame_colors(frame, options.color)[..., [2, 1, 0, 3]])
        fields["rgb"] = Field(blue_first.view(np.int32)[..., 0])
    records = packed(list(fields.values()), kept, is_organised=True).reshape(*kept.shape, -1)
    return ros.encode_cloud(records, list(fields), frame.timestamp_ns, frame.frame_id)


def refined_messages(
    frame: Frame, stream: StreamInfo, options: CloudOptions, wanted: Container[str] = TYPE_OF_NAME
) -> tuple[dict[str, bytes], int]:
    """By their names in `TYPE_OF_NAME`; and the number of points."""
    kept = kept_points(frame, options)
    header = frame.timestamp_ns, stream.optical_frame_id or frame.frame_id
    messages = {}
    if "depth/camera_info" in wanted and (lens := lens_for_depth_images(frame, stream)):
        messages["depth/camera_info"] = ros.encode_camera_info(
            lens, stream.width, stream.height, *header
        )
    if "points" in wanted:
        messages["points"] = _cloud(frame, stream, options, kept)
    if "depth/image" in wanted:
        depth_m = np.divide(frame.depth_mm, np.float32(1000), dtype=np.float32)
        depth_m[~kept] = np.nan
        messages["depth/image"] = ros.encode_image(
            with_infinities(depth_m, frame.out_of_range), *header
        )
    if "confidence" in wanted and frame.confidence is not None:
        messages["confidence"] = ros.encode_image(frame.confidence, *header)
    return messages, int(np.count_nonzero(kept))
