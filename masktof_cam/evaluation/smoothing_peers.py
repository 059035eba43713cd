"""Filters that change depths and keep the points. Each takes and gives N x H x W mm."""

from __future__ import annotations

import datetime
import os
from typing import Callable, Iterator

import cv2
import numpy as np

from masktof_cam.errors import MaskTofError, import_extra, warn

_BILATERAL_SHARE, _BILATERAL_PX = 0.01, 2.0
_PATIENCE_S = 30


def median_filter(depths_mm: np.ndarray) -> np.ndarray:
    """5 x 5."""
    return np.stack([cv2.medianBlur(depth_mm, 5) for depth_mm in depths_mm])


def bilateral_filter(depths_mm: np.ndarray) -> np.ndarray:
    """Over 2 px, and 1 % of the median depth."""
    sigma_mm = (
        _BILATERAL_SHARE * float(np.median(depths_mm[depths_mm > 0])) if depths_mm.any() else 1
    )
    return np.stack([cv2.bilateralFilter(each, 7, sigma_mm, _BILATERAL_PX) for each in depths_mm])


def _whole_mm(depth_mm: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.clip(np.rint(depth_mm), 0, 65535), np.uint16)


def realsense_filter(depths_mm: np.ndarray) -> np.ndarray:
    """librealsense's spatial and temporal filters with their defaults, on a software device."""
    rs = import_extra("pyrealsense2", "peers")
    _, height, width = depths_mm.shape
    device, stream, lens = rs.software_device(), rs.video_stream(), rs.intrinsics()
    lens.width, lens.height, lens.fx, lens.fy = width, height, width, width
    stream.type, stream.fmt, stream.bpp, stream.fps = rs.stream.depth, rs.format.z16, 2, 30
    stream.width, stream.height, stream.intrinsics = width, height, lens
    sensor, frames = device.add_sensor("Depth"), rs.frame_queue(1)
    profile = sensor.add_video_stream(stream).as_video_stream_profile()
    sensor.add_read_only_option(rs.option.depth_units, 0.001)
    sensor.open(profile)
    sensor.start(frames)
    spatial, temporal, filtered = rs.spatial_filter(), rs.temporal_filter(), []
    try:
        for number, depth_mm in enumerate(depths_mm):
            frame, counts = rs.software_video_frame(), _whole_mm(depth_mm)
            frame.bpp, frame.stride, frame.profile, frame.depth_units = 2, 2 * width, profile, 0.001
            frame.pixels, frame.frame_number, frame.timestamp = counts, number, number * 33.3
            sensor.on_video_frame(frame)
            result = temporal.process(spatial.process(frames.wait_for_frame(_PATIENCE_S * 1000)))
            filtered.append(np.array(result.get_data(), np.float32))
    finally:
        sensor.stop()
        sensor.close()
    return np.stack(filtered)


def depthai_filter(depths_mm: np.ndarray) -> np.ndarray:
    """DepthAI's mid-range time-of-flight preset, on the host."""
    os.environ.setdefault("DEPTHAI_TELEMETRY", "0")
    os.environ.setdefault("DEPTHAI_LEVEL", "error")
    dai = import_extra("depthai", "peers")
    filtered = []
    with dai.Pipeline(createImplicitDevice=False) as pipeline:
        node = pipeline.create(dai.node.ImageFilters)
        node.build(dai.ImageFiltersPresetMode.TOF_MID_RANGE)
        node.setRunOnHost(True)
        inputs, outputs = node.input.createInputQueue(), node.output.createOutputQueue()
        pipeline.start()
        for depth_mm in depths_mm:
            frame = dai.ImgFrame()
            frame.setCvFrame(_whole_mm(depth_mm), dai.ImgFrame.Type.RAW16)
            inputs.send(frame)
            result = outputs.get(datetime.timedelta(seconds=_PATIENCE_S))
            if result is None:
                raise MaskTofError("It gave no frame.")
            filtered.append(np.array(result.getFrame(), np.float32))
    return np.stack(filtered)


_PEERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "median": median_filter,
    "bilateral": bilateral_filter,
    "RealSense": realsense_filter,
    "DepthAI": depthai_filter,
}


def smoothed(depths_mm: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """By each peer that is installed. Holes stay holes."""
    for name, peer in _PEERS.items():
        try:
            yield name, peer(depths_mm) * (depths_mm > 0)
        except (MaskTofError, RuntimeError) as error:
            warn(f"The {name} filter is left out. {error}")
