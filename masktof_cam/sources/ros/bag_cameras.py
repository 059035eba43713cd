"""Finds the depth cameras in a bag. One camera may have several depth topics."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import itertools
import re
from types import SimpleNamespace
from typing import Any, Iterator, Sequence

import numpy as np

from masktof_cam.errors import MaskTofError, UsageError, warn
from masktof_cam.ros.arrays import damage_of, image_array, is_empty
from masktof_cam.ros.bags.base import Bag, StoredMessage
from masktof_cam.ros.decoding import decode
from masktof_cam.ros.messages import CAMERA_INFO, FLOAT, STRING
from masktof_cam.sources.clouds.organised import Loaded
from masktof_cam.sources.options import SourceOptions
from masktof_cam.sources.reading import Units
from masktof_cam.sources.ros import names, topics
from masktof_cam.sources.ros.drivers import Scale, recognise
from masktof_cam.sources.ros.feed import Feed
from masktof_cam.sources.ros.frames import FrameMaker
from masktof_cam.sources.ros.pairing import Arrival, Exposure, Pairing
from masktof_cam.sources.ros.topics import Seen

#: A recorder may write one topic's messages this many frames after another's.
_PATIENCE_FRAMES = 30
#: A camera that sends more empty messages than this at its start is taken to be off.
_MOST_EMPTY_MESSAGES = 1000
#: A topic with more at its start is of another kind, such as colour images.
_MOST_DAMAGED_MESSAGES = 3
#: A topic with fewer of the frames than this is a thinned copy of another.
_FULL_RATE_SHARE = 0.8
_AGREEING_SHARE = 0.03
#: Stands for a depth message that does not decode, so that it keeps its turn.
_UNREADABLE = SimpleNamespace(data=b"")


class BagCameras:
    def __init__(self, bag: Bag, options: SourceOptions, is_cleaning: bool = False) -> None:
        self._bag, self._options, self._is_cleaning = bag, options, is_cleaning
        self._types = {name: each.type for name, each in bag.topics.items() if each.messages}
        #: Why each topic that looks like depth cannot be read as that.
        self.failures: dict[str, MaskTofError] = {}
        #: How many lists of points found no grid, by cause.
        self.left_as_they_are: collections.Counter[str] = collections.Counter()
        self._seen = [
            Seen.of(name, kind, first)
            for name, kind in self._types.items()
            if kind in (*topics.DEPTH_TYPES, CAMERA_INFO) and (first := self._first(name))
        ]
        self._depths = [each for each in self._seen if each.may_be_depth]

    def _decoded(self, stored: StoredMessage) -> Any:
        topic = self._bag.topics[stored.topic]
        return decode(stored.data, topic.type, topic.is_ros1, repr(stored.topic))

    def _first(self, topic: str) -> Any:
        """That is neither empty nor damaged. If all are damaged, the first that decodes."""
        damaged, failure = [], None
        with contextlib.closing(self._bag.messages([topic])) as messages:
            for stored in itertools.islice(messages, _MOST_EMPTY_MESSAGES):
                try:
                    message = self._decoded(stored)
                except MaskTofError as error:
                    failure = failure or error
                    continue
                if self._types[topic] not in topics.DEPTH_TYPES:
                    return message
                if not is_empty(message):
                    if damage_of(message, topic) is None:
                        return message
                    damaged.append(message)
                if len(damaged) > _MOST_DAMAGED_MESSAGES:
                    break
        if failure is not None and not damaged:
            self.failures[topic] = failure
        return damaged[0] if damaged else None

    def _named(self, wanted: str, kinds: Sequence[str], flag: str) -> Seen:
        name = topics.named_topic(wanted, self._types, kinds, flag)
        for each in self._seen:
            if each.name == name:
                return each
        raise self.failures.get(name) or MaskTofError(f"The messages on {name!r} are empty.")

    def _stated_units(self, depth: Seen) -> Units | None:
        """RealSense's option, in metres: a number in its ROS 1 bags, and text in later ones."""
        sensor = re.escape(re.sub(r"/Depth_\d+/.*", "", depth.name))
        for name, kind in self._types.items():
            if re.fullmatch(sensor + "/option/Depth.Units/value", name) and kind in (FLOAT, STRING):
                with contextlib.suppress(ValueError, AttributeError):
                    metres = float(str(self._first(name).data).replace(",", "."))
                    return (
                        Units(float(f"{1000 * metres:.6g}"), repr(name)) if 0 < metres < 1 else None
                    )
        return None

    def _maker(self, depth: Seen, cloud: FrameMaker | None, has_image: bool) -> FrameMaker:
        """`cloud` is the same camera's. If that `has_image`, the flags are for the image."""
        options, first = self._options, self._first(depth.name)
        if depth.is_cloud and has_image:
            options = dataclasses.replace(options, depth_units=None, radial=False)
        driver, recognised_by = recognise(depth.name, self._types, options.driver)
        units = self._stated_units(depth)
        if driver.mm_per_count is Scale.UNKNOWN and cloud and cloud.info.shape[::-1] == depth.size:
            ratio = _median_ratio(cloud.first.frame.depth_mm, image_array(first, depth.name))
            units = Units(ratio, f"the cloud on {cloud.feed.depth.name!r}") if ratio else None
        lens = (
            self._named(options.camera_info_topic, [CAMERA_INFO], "--camera-info-topic")
            if options.camera_info_topic
            else topics.lens_for(depth, self._seen, self._depths)
        )
        feed = Feed(depth, driver, recognised_by, lens, None, units)
        maker = FrameMaker(str(self._bag.path), feed, first, options, self._is_cleaning)
        size = maker.info.width, maker.info.height
        if options.amplitude_topic:
            light = self._named(options.amplitude_topic, topics.IMAGE_TYPES, "--amplitude-topic")
            if light.size != size:
                raise UsageError(f"{light.name!r} is not a one-channel image of the depth's size.")
            maker.feed = feed._replace(amplitude=light)
        elif maker.is_on_known_pixels:
            maker.feed = feed._replace(
                amplitude=topics.amplitude_for(depth, size, self._seen, self._depths)
            )
        return maker

    def _makers(self, depths: list[Seen]) -> list[FrameMaker]:
        """For those of one camera's topics that can be read."""
        makers: list[FrameMaker] = []
        has_image = not all(each.is_cloud for each in depths)
        for depth in sorted(depths, key=lambda each: not each.is_cloud):
            cloud = next((each for each in makers if each.feed.depth.is_cloud), None)
            try:
                makers.append(self._maker(depth, cloud, has_image))
            except MaskTofError as error:
                self.failures[depth.name] = error
        return makers

    def _grouped(self, depths: list[Seen]) -> list[list[Seen]]:
        """Images first, so that a cloud joins the camera that is closest to it."""
        cameras: list[list[Seen]] = []
        for depth in sorted(depths, key=lambda each: each.is_cloud):
            own = [each for each in cameras if topics.is_same_camera(each[0], depth)]
            if own:
                max(own, key=lambda each: topics.closeness(each[0], depth)).append(depth)
            else:
                cameras.append([depth])
        return cameras

    def named(self, topic: str, with_its_camera: bool = False) -> list[FrameMaker]:
        if not any(name in self._types for name in (topic, f"/{topic}")) and self._depths:
            found = names.listing(each.name for each in self._depths)
            raise UsageError(f"{self._bag.path} has no {topic!r}. For --topic it has: {found}.")
        depth = self._named(topic, topics.DEPTH_TYPES, "--topic")
        camera = next((each for each in self._grouped(self._depths) if depth in each), [depth])
        has_flags = self._options.radial or self._options.depth_units is not None
        makers = self._makers([depth] if depth.is_cloud and has_flags else camera)
        if depth.name in self.failures:
            raise self.failures[depth.name]
        return [each for each in makers if with_its_camera or each.feed.depth is depth]

    def _readable(self, camera: list[Seen]) -> list[FrameMaker]:
        """A cloud that cannot be read may be no camera's. A depth image is never passed over."""
        makers, first = self._makers(camera), camera[0]
        if makers or first.is_cloud or not first.is_surely_depth:
            return makers
        if len(camera) == len(self._depths):
            raise self.failures[first.name]
        raise MaskTofError(f"{self.failures[first.name]} To take another topic, pass --topic.")

    def found(self) -> list[list[FrameMaker]]:
        """Each camera's readable topics. What was made from depth counts only if it is all."""
        derived = [d for d in self._depths if d.is_reprojected or names.is_our_output(d.name)]
        for depths in ([each for each in self._depths if each not in derived], derived):
            if cameras := list(filter(None, map(self._readable, self._grouped(depths)))):
                return cameras
        for depth in sorted(self._depths, key=lambda each: each.is_cloud):
            raise self.failures[depth.name]
        for failure in self.failures.values():
            raise failure
        possible = [name for name, kind in self._types.items() if kind in topics.DEPTH_TYPES]
        raise MaskTofError(
            f"{self._bag.path} has no depth image or camera's cloud. If one of its topics is "
            f"depth, name it with --topic: {names.listing(possible or self._types)}."
        )

    def left_unread(self, makers: list[FrameMaker]) -> list[Seen]:
        read = {each.feed.depth.name for each in makers}
        return [each for each in self._depths if each.name not in read]

    def best(self, makers: list[FrameMaker]) -> FrameMaker:
        """Of one camera. An image is closest to what was measured, unless it leaves any doubt."""
        counts = {each: self._bag.topics[each.feed.depth.name].messages for each in makers}
        cloud = next(
            (m for m in makers if m.feed.depth.is_cloud and not m.feed.depth.is_list), None
        )
        is_for_image = self._options.radial or self._options.depth_units is not None

        def rank(maker: FrameMaker) -> tuple[object, ...]:
            depth = maker.feed.depth
            is_plain = not depth.is_cloud and (is_for_image or _is_plain_image(maker, cloud))
            return (
                counts[maker] < _FULL_RATE_SHARE * max(counts.values()) and not is_for_image,
                not is_plain,
                maker is not cloud,
                maker.info.rays is None,
                depth.is_cloud,
                names.is_rectified(depth.name),
                len(depth.name),
            )

        return min(makers, key=rank)

    def frames(
        self, makers: Sequence[FrameMaker]
    ) -> Iterator[tuple[FrameMaker, Exposure, Loaded | None]]:
        """Every depth message. One that is empty or damaged has no frame, and ends nothing."""
        for maker, exposure in self._exposures(makers):
            loaded, depth, arrival = None, maker.feed.depth, exposure.depth
            try:
                loaded = None if exposure.is_empty else maker.load(exposure)
            except MaskTofError as error:
                if damage := damage_of(arrival.message, repr(depth.name)):
                    self._warn_of_damage(damage, arrival.arrived_ns)
                elif depth.is_list and self._is_cleaning:  # it may be too sparse to show its grid
                    self.left_as_they_are[str(error)] += 1
                else:
                    raise
            yield maker, exposure, loaded

    def _warn_of_damage(self, error: MaskTofError, logged_ns: int) -> None:
        time_s = f"{logged_ns // 10**9}.{logged_ns % 10**9:09d}"
        fate = "copied as it is" if self._is_cleaning else "skipped"
        warn(f"{error} It was logged at {time_s} s, and is {fate}.")

    def _exposures(self, makers: Sequence[FrameMaker]) -> Iterator[tuple[FrameMaker, Exposure]]:
        """In order of time for each."""
        pairings = {
            maker: Pairing(
                feed.amplitude is not None, feed.lens and feed.lens.lens, _PATIENCE_FRAMES
            )
            for maker, feed in ((each, each.feed) for each in makers)
        }
        for stored in self._bag.messages([name for each in makers for name in each.feed.topics]):
            try:
                message = self._decoded(stored)
            except MaskTofError as error:
                self._warn_of_damage(error, stored.logged_ns)
                if self._types[stored.topic] == CAMERA_INFO:
                    continue
                message = _UNREADABLE
            for maker, pairing in pairings.items():
                if stored.topic in maker.feed.topics:
                    maker.feed.deliver(
                        pairing, stored.topic, Arrival(message, stored.logged_ns, stored.place)
                    )
                    yield from zip(itertools.repeat(maker), pairing.ready())
        for maker, pairing in pairings.items():
            yield from zip(itertools.repeat(maker), pairing.ready(is_last=True))


def _median_ratio(one: np.ndarray, other: np.ndarray) -> float | None:
    with np.errstate(invalid="ignore"):
        both = (one > 0) & (other > 0) & np.isfinite(other)
    return float(np.median(one[both] / other[both])) if both.any() else None


def _is_plain_image(image: FrameMaker, cloud: FrameMaker | None) -> bool:
    driver, frame = image.feed.driver, image.first.frame
    if image.info.rays is None or driver.is_radial or driver.mm_per_count is Scale.UNKNOWN:
        return False
    if cloud is None or cloud.info.shape != image.info.shape:
        return True
    ratio = _median_ratio(cloud.first.frame.depth_mm, frame.depth_mm)
    has_less_light = image.feed.amplitude is None and cloud.first.frame.amplitude is not None
    return abs((ratio or 1) - 1) < _AGREEING_SHARE and not has_less_light
