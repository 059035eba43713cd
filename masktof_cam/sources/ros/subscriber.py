"""A live ROS 2 topic as a source."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import queue
import statistics
import threading
import time
from typing import Any, Callable, Collection, Iterator

from masktof_cam.errors import MaskTofError, UsageError, first_line, warn
from masktof_cam.frame import Frame
from masktof_cam.ros.arrays import is_empty, stamp_ns
from masktof_cam.ros.messages import CAMERA_INFO, IMAGE
from masktof_cam.ros.node import import_ros, is_remapped, resolved, shared_node
from masktof_cam.sources.base import Source
from masktof_cam.sources.options import SourceOptions
from masktof_cam.sources.ros import names, topics
from masktof_cam.sources.ros.drivers import recognise
from masktof_cam.sources.ros.feed import Feed
from masktof_cam.sources.ros.frames import FrameMaker
from masktof_cam.sources.ros.pairing import Arrival, Exposure, Pairing
from masktof_cam.sources.ros.subscriptions import Subscription
from masktof_cam.sources.ros.topics import Seen

_POLL_S, _LOOK_EVERY_S = 0.05, 0.25
_FIRST_MESSAGE_S = 30.0
#: How long a driver's other topics may take to appear after its depth, and to send something.
_DISCOVERY_S, _COMPANION_S = 0.5, 3.0
_QUEUED_FRAMES = 30


class _StampGaps:
    """ROS 2 numbers no messages, so those lost on the way show only as gaps between stamps."""

    def __init__(self) -> None:
        self._last_ns: int | None = None
        self._intervals_ns: collections.deque[int] = collections.deque(maxlen=31)

    def missed_before(self, now_ns: int) -> int:
        if not now_ns:  # an empty message often has no stamp
            self._last_ns = None
            return 0
        last_ns, self._last_ns = self._last_ns, now_ns
        if last_ns is None or now_ns <= last_ns:
            return 0
        self._intervals_ns.append(now_ns - last_ns)
        return max(
            0, int((now_ns - last_ns) / statistics.median_low(self._intervals_ns) + 0.25) - 1
        )


class TopicSource(Source):
    def __init__(self, topic: str, options: SourceOptions) -> None:
        if not topic:
            raise UsageError("Name the depth topic: ros:/camera/depth/image_raw.")
        self._held, self._stop, self._options = contextlib.ExitStack(), threading.Event(), options
        self._patience_s = options.timeout_s or _FIRST_MESSAGE_S
        self._exposures: queue.Queue[tuple[Exposure, int]] = queue.Queue(_QUEUED_FRAMES)
        self._subscriptions: dict[str, Subscription] = {}
        self._seen: dict[str, Seen] = {}
        self._first_depth: Any = None
        self._pairing: Pairing | None = None
        self._gaps, self._is_wanted, self._missed, self._next_look_s = _StampGaps(), False, 0, 0.0
        self._failure: BaseException | None = None
        try:
            self._node = self._held.enter_context(shared_node())
            executors = import_ros("rclpy.executors")
            self._executor = executors.SingleThreadedExecutor(context=self._node.context)
            self._executor.add_node(self._node)
            self._held.callback(self._executor.shutdown)
            self._held.callback(self._keep_only, ())
            self._topic = resolved(self._node, topic)
            self._connect()
        except BaseException:
            self.close()
            raise
        spinner = threading.Thread(target=self._keep_spinning, name="ros", daemon=True)
        spinner.start()
        self._held.callback(spinner.join)

    def _types(self) -> dict[str, str]:
        """Of the topics that another node publishes: our own output is never our input."""
        node = self._node  # another run of ours may have the same name
        own = {(node.get_name(), node.get_namespace(), each.topic_name) for each in node.publishers}
        return {
            name: offer.topic_type
            for name, _ in self._node.get_topic_names_and_types()
            for offer in self._node.get_publishers_info_by_topic(name)
            if (offer.node_name, offer.node_namespace, name) not in own
        }

    def _spin_once(self) -> None:
        self._executor.spin_once(_POLL_S)
        if time.monotonic() > self._next_look_s:
            self._next_look_s = time.monotonic() + _LOOK_EVERY_S
            for subscription in self._subscriptions.values():
                subscription.follow_publishers()

    def _spin_until(self, is_done: Callable[[], object], patience_s: float) -> bool:
        deadline_s = time.monotonic() + patience_s
        while not is_done() and time.monotonic() < deadline_s:
            self._spin_once()
        return bool(is_done())

    def _subscribe(self, topic: str, kind: str) -> None:
        def take(message: Any) -> None:
            if self._pairing is not None:
                self._pair(self._pairing, topic, message)
            elif kind == CAMERA_INFO or not (is_empty(message) or topic in self._seen):
                self._seen[topic] = Seen.of(topic, kind, message)
                self._first_depth = message if topic == self._topic else self._first_depth

        if topic not in self._subscriptions:
            self._subscriptions[topic] = Subscription(
                self._node, topic, kind, take, kind == CAMERA_INFO
            )

    def _keep_only(self, kept: Collection[str]) -> None:
        for topic in self._subscriptions.keys() - set(kept):
            self._subscriptions.pop(topic).close()

    def _wait_for_depth(self) -> Seen:
        topic, patience_s = self._topic, self._patience_s
        if not self._spin_until(lambda: self._types().get(topic) in topics.DEPTH_TYPES, patience_s):
            offered = [name for name, kind in self._types().items() if kind in topics.DEPTH_TYPES]
            raise MaskTofError(
                f"Nothing publishes images or clouds on {topic!r}, after up to {patience_s:g} s "
                f"(--timeout-s). Check ROS_DOMAIN_ID. These do: {names.listing(offered)}."
            )
        self._subscribe(topic, self._types().get(topic, IMAGE))
        if not self._spin_until(lambda: self._look_around() and topic in self._seen, patience_s):
            raise MaskTofError(
                f"No message came on {topic!r} in {patience_s:g} s. Is the driver streaming?"
            )
        return self._seen[topic]

    def _chosen(self, option: str | None, usual_name: str) -> str | None:
        """By its flag, or by remapping its usual name."""
        if option is None and not is_remapped(self._node, usual_name):
            return None
        return resolved(self._node, option or usual_name)

    def _look_around(self) -> list[Seen]:
        """Listens to what may belong with the depth. Returns every depth topic, ours first."""
        options, depths = self._options, [self._seen.get(self._topic, Seen(self._topic, IMAGE))]
        light = self._chosen(options.amplitude_topic, "amplitude")
        for name, kind in self._types().items():
            is_light = name == light if light else topics.may_be_amplitude(name, kind)
            if kind == CAMERA_INFO or (is_light and kind in topics.IMAGE_TYPES):
                self._subscribe(name, kind)
            elif kind == IMAGE and name != self._topic and names.last_word(name) is names.DEPTH:
                depths.append(Seen(name, kind))
        return depths

    def _find_lens(self, depth: Seen) -> Seen | None:
        depths = self._look_around()
        name = self._chosen(self._options.camera_info_topic, "camera_info")
        return self._seen.get(name) if name else topics.lens_for(depth, self._seen.values(), depths)

    def _wait_for_lens(self, depth: Seen) -> Seen | None:
        def is_found() -> bool:
            return self._find_lens(depth) is not None

        is_needed = not (depth.is_cloud or self._options.intrinsics)
        first_wait_s = min(_COMPANION_S, self._patience_s)
        if is_needed and not self._spin_until(is_found, first_wait_s):
            warn(
                f"No CameraInfo has come for {self._topic!r}. Waiting up to {self._patience_s:g} s "
                "(--timeout-s); --camera-info-topic or --intrinsics would give the lens."
            )
            self._spin_until(is_found, self._patience_s - first_wait_s)
        self._spin_until(lambda: not self._look_around(), _DISCOVERY_S)
        # One that suits it better may be slower to send.
        self._spin_until(lambda: self._seen.keys() >= self._close_topics(), _COMPANION_S)
        return self._find_lens(depth)

    def _close_topics(self) -> set[str]:
        words = names.owner_words(self._topic)
        chosen = self._chosen(self._options.amplitude_topic, "amplitude")
        close = {name for name in self._subscriptions if names.owner_words(name) <= words}
        return close | set(filter(None, [chosen]))

    def _connect(self) -> None:
        depth, options = self._wait_for_depth(), self._options
        lens = self._wait_for_lens(depth)  # by then the topics beside it have appeared too
        feed = Feed(depth, *recognise(self._topic, self._types(), options.driver), lens)
        self._maker = maker = FrameMaker(f"ros:{self._topic}", feed, self._first_depth, options)
        self.info = dataclasses.replace(maker.info, is_live=True)
        size, light = (self.info.width, self.info.height), None
        if name := self._chosen(options.amplitude_topic, "amplitude"):
            if (light := self._seen.get(name)) is None or light.size != size:
                raise MaskTofError(f"No one-channel image of the depth's size came on {name!r}.")
        elif maker.is_on_known_pixels:
            light = topics.amplitude_for(depth, size, self._seen.values(), self._look_around())
        maker.feed = feed._replace(amplitude=light)
        maker.warn_of_guesses()
        self.reading = maker.reading()
        self._keep_only(maker.feed.topics)
        self._pairing = Pairing(light is not None, feed.lens and feed.lens.lens, patience=1)

    def _pair(self, pairing: Pairing, topic: str, message: Any) -> None:
        if topic == self._topic and not self._is_wanted:
            return
        self._maker.feed.deliver(pairing, topic, Arrival(message, time.time_ns()))
        for exposure in pairing.ready():
            self._missed += self._gaps.missed_before(stamp_ns(exposure.depth.message))
            try:
                self._exposures.put_nowait((exposure, self._missed))
                self._missed = 0
            except queue.Full:
                self._missed += 1

    def _keep_spinning(self) -> None:
        try:
            while not self._stop.is_set():
                self._spin_once()
        except BaseException as error:  # raised again in the reader's thread
            self._failure = error

    def _arrivals(self) -> Iterator[tuple[Exposure, int]]:
        self._is_wanted, last_s, has_warned = True, time.monotonic(), False
        while not self._stop.is_set():
            try:
                yield self._exposures.get(timeout=_POLL_S)
                last_s, has_warned = time.monotonic(), False
            except queue.Empty:
                if self._failure is not None:
                    raise MaskTofError(f"ROS 2 failed: {first_line(self._failure)}") from None
                if not has_warned and time.monotonic() - last_s > self._patience_s:
                    has_warned = True
                    warn(
                        f"Nothing has come from {self.info.source!r} for "
                        f"{self._patience_s:g} s. Still waiting."
                    )

    def __iter__(self) -> Iterator[Frame]:
        """A bad message must not end a robot's node, so it counts as a missed frame."""
        unusable = 0
        for exposure, missed in self._arrivals():
            try:
                if exposure.is_empty:
                    raise MaskTofError(f"A message on {self._topic!r} is empty.")
                frame = self._maker.load(exposure).frame
            except MaskTofError as error:
                if not unusable:
                    warn(f"{error} Such frames are skipped, and counted as dropped by the camera.")
                unusable += 1 + missed
                continue
            yield dataclasses.replace(frame, missed_before=missed + unusable)
            unusable = 0

    def interrupt(self) -> None:
        self._stop.set()

    def close(self) -> None:
        self._stop.set()
        self._held.close()
