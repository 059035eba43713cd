"""One camera in a ROS 1 or ROS 2 bag as a source, read a message at a time."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Iterator

from masktof_cam.errors import UsageError, warn
from masktof_cam.frame import Frame
from masktof_cam.ros.bags.opener import open_bag
from masktof_cam.sources.base import Source
from masktof_cam.sources.options import SourceOptions
from masktof_cam.sources.ros import names
from masktof_cam.sources.ros.bag_cameras import BagCameras
from masktof_cam.sources.ros.frames import FrameMaker


class BagSource(Source):
    def __init__(self, path: Path, options: SourceOptions) -> None:
        self._bag = bag = open_bag(path)
        try:
            self._cameras = BagCameras(bag, options)
            self._maker = self._choose(options.topic)
        except BaseException:
            self.close()
            raise
        self._maker.warn_of_guesses()
        self.reading = self._maker.reading()
        feed, self.paths, self.is_whole = self._maker.feed, bag.paths, bag.is_whole
        count = bag.topics[feed.depth.name].messages
        self.info = dataclasses.replace(self._maker.info, frame_count=count)
        others = [
            name for name, each in bag.topics.items() if each.messages and name not in feed.topics
        ]
        if others:
            self.left_out = f"a bag's other topics, such as {min(others, key=len)!r}"

    def _choose(self, topic: str | None) -> FrameMaker:
        if topic:
            return self._cameras.named(topic)[0]
        first, *others = map(self._cameras.best, self._cameras.found())
        if others:
            listed = names.listing(each.feed.depth.name for each in (first, *others))
            raise UsageError(
                f"{self._bag.path} has several depth topics, of different cameras. "
                f"Choose one with --topic: {listed}."
            )
        return first

    def __iter__(self) -> Iterator[Frame]:
        missed = empty = 0
        for _, _, loaded in self._cameras.frames([self._maker]):
            if loaded is None:
                missed, empty = missed + 1, empty + 1
            else:
                yield dataclasses.replace(loaded.frame, missed_before=missed)
                missed = 0
        if empty:
            warn(
                f"{empty} messages on {self._maker.feed.depth.name!r} are empty or damaged, "
                "and were skipped."
            )

    def close(self) -> None:
        self._bag.close()
