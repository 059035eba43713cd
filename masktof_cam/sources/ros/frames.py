"""Depth messages, with their lens and amplitude, as frames."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from masktof_cam.errors import MaskTofError, UsageError, warn
from masktof_cam.frame import StreamInfo
from masktof_cam.optics.axes import OPTICAL_AXES
from masktof_cam.ros.arrays import image_array, stamp_ns
from masktof_cam.ros.lenses import image_size_of
from masktof_cam.sources.clouds.organised import Loaded
from masktof_cam.sources.depth_values import clean_amplitude, warn_if_named_radial
from masktof_cam.sources.options import SourceOptions
from masktof_cam.sources.reading import Reading
from masktof_cam.sources.ros.drivers import ANY_OTHER
from masktof_cam.sources.ros.feed import Feed
from masktof_cam.sources.ros.loaders import GUESSED_MM, CloudLoader, ImageLoader
from masktof_cam.sources.ros.pairing import Exposure


def _lens_values(info: Any) -> object:
    if info is None:
        return None
    numbers = *info.k, *info.d, *info.p, *image_size_of(info), info.roi.x_offset, info.roi.y_offset
    return np.array(numbers, float).tobytes(), info.distortion_model


class FrameMaker:
    def __init__(
        self, source: str, feed: Feed, first: Any, options: SourceOptions, is_cleaning: bool = False
    ) -> None:
        """From a topic's first message. If it `is_cleaning`, an unusable lens is no error."""
        self.feed, self._source, self._options = feed, source, options
        self._is_cleaning = is_cleaning
        if feed.depth.is_cloud and options.radial:
            raise UsageError(
                f"--radial does not apply to {feed.depth.name!r}, which holds x, y and z."
            )
        self._streams: list[tuple[object, StreamInfo]] = []
        self._count, self._warns_of_size = 0, True
        self._follow(feed.lens and feed.lens.lens)
        self.first = self._loader.load(first)
        self.info = self._stream_of(self.first)
        #: If not, an amplitude image cannot be lined up with it.
        self.is_on_known_pixels = self._loader.is_on_known_pixels(self.first)

    def _follow(self, info: Any) -> None:
        self._lens_values = _lens_values(info)
        kind = CloudLoader if self.feed.depth.is_cloud else ImageLoader
        self._loader = kind(self.feed, info, self._options, self._is_cleaning)

    def reading(self) -> Reading:
        feed, lens_from = self.feed, "fitted to its points"
        if self._options.intrinsics:
            lens_from = "from --intrinsics"
        elif feed.lens and self._loader.has_the_infos_lens(self.first):
            lens_from = f"from {feed.lens.name!r}"
        reading = self.first.reading(self.info, f"{feed.depth.name!r} in {self._source}", lens_from)
        is_radial = not feed.depth.is_cloud and (feed.driver.is_radial or self._options.radial)
        return reading.radial_if(is_radial)._replace(
            input=self._source if self._source.startswith("ros:") else reading.input,
            amplitude=repr(feed.amplitude.name) if feed.amplitude else reading.amplitude,
            driver=None if feed.driver is ANY_OTHER else feed.driver.camera,
            recognised_by=feed.recognised_by,
        )

    def warn_of_guesses(self) -> None:
        depth, driver, options = self.feed.depth, self.feed.driver, self._options
        if not (depth.is_cloud or driver.is_radial):
            warn_if_named_radial(depth.name, options)
        if self.first.units == GUESSED_MM:
            warn(
                f"{depth.name!r} holds whole numbers whose units ROS does not define. They are "
                "taken as millimetres; pass --depth-units to confirm or change that."
            )
        if self.feed.amplitude is None and self.first.frame.amplitude is None:
            warn(
                f"{self._source} has no amplitude for {depth.name!r}, which helps refinement. "
                "If it does, pass --amplitude-topic."
            )

    def _stream_of(self, loaded: Loaded) -> StreamInfo:
        """The same object for as long as nothing changes."""
        geometry, lens = loaded.geometry, self.feed.lens
        for known, stream in self._streams:
            if known == geometry:
                return stream
        is_elsewhere = loaded.pose is not None or loaded.axes != OPTICAL_AXES
        stream = loaded.stream(
            self._source,
            settings={"topic": self.feed.depth.name},
            optical_frame_id=lens.frame_id if lens and is_elsewhere else "",
        )
        self._streams[1:] = [(geometry, stream)]
        return stream

    def _amplitude(self, message: Any, loaded: Loaded) -> np.ndarray | None:
        light = None
        try:
            if message is not None:
                light = clean_amplitude(image_array(message, "the amplitude topic"))
        except MaskTofError as error:
            warn(f"{error} Its frame goes without amplitude.")
        if light is not None and light.shape == loaded.frame.depth_mm.shape:
            return light
        if light is not None and self._warns_of_size:
            self._warns_of_size = False
            warn("Some amplitude images are not the size of their depth, and are not used.")
        return loaded.frame.amplitude

    def load(self, exposure: Exposure) -> Loaded:
        message = exposure.depth.message
        if _lens_values(exposure.lens) != self._lens_values:
            self._follow(exposure.lens)
        loaded = self._loader.load(message)
        stream = self._stream_of(loaded)
        frame = dataclasses.replace(
            loaded.frame,
            amplitude=self._amplitude(exposure.amplitude, loaded),
            index=self._count,
            timestamp_ns=max(stamp_ns(message), 0),
            arrived_ns=exposure.depth.arrived_ns,
            frame_id=str(message.header.frame_id),
            changed_stream=None if stream is self._streams[0][1] else stream,
        )
        self._count += 1
        return loaded._replace(frame=frame)
