"""Cleans the depth topics of any tool's bag."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from masktof_cam.errors import UsageError, warn
from masktof_cam.jobs.clean.edits import Edits, copy_with
from masktof_cam.jobs.clean.refining import StoredRefiner
from masktof_cam.jobs.supervisor import Supervisor
from masktof_cam.ros.arrays import cloud_array, stretched_image
from masktof_cam.ros.bags.base import Bag
from masktof_cam.ros.decoding import with_data
from masktof_cam.sources.clouds.organised import Loaded
from masktof_cam.sources.options import SourceOptions
from masktof_cam.sources.ros.bag_cameras import BagCameras
from masktof_cam.sources.ros.frames import FrameMaker
from masktof_cam.sources.ros.names import listing


def _cameras_to_clean(cameras: BagCameras, bag: Bag, options: SourceOptions) -> list[FrameMaker]:
    if options.topic:
        return cameras.named(options.topic, with_its_camera=True)
    found = cameras.found()
    found = [each for each in found if any(m.feed.depth.is_surely_depth for m in each)] or found
    if len(found) > 1 and (
        options.amplitude_topic or options.camera_info_topic or options.intrinsics
    ):
        raise UsageError(f"{bag.path} has several cameras. With --topic, say which is meant.")
    return [maker for camera in found for maker in camera]


def _cleaned(message: Any, loaded: Loaded, maker: FrameMaker, refiner: StoredRefiner) -> bytes:
    origin = repr(maker.feed.depth.name)
    if not maker.feed.depth.is_cloud:
        factors = refiner.factors(loaded.frame, maker.info)
        return with_data(message, stretched_image(message, factors, loaded.coding, origin))
    data, edits = bytearray(message.data), refiner.point_edits(loaded, maker.info)
    edits.apply(cloud_array(message, origin, data))
    return with_data(message, bytes(data), has_new_holes=len(edits.removed) > 0)


class BagCleaning:
    def __init__(self, bag: Bag, options: SourceOptions) -> None:
        self._bag, self._cameras = bag, BagCameras(bag, options, is_cleaning=True)
        self._makers = _cameras_to_clean(self._cameras, bag, options)
        for maker in self._makers:
            maker.warn_of_guesses()
        for depth in self._cameras.left_unread(self._makers):
            failure = self._cameras.failures.get(depth.name)
            if failure and depth.is_surely_depth and not depth.is_cloud:
                raise failure
            if failure:
                warn(f"{failure} That topic is left as it is.")
            elif not options.topic:
                warn(
                    f"{depth.name!r} may not be a camera's own depth, and is left as it is. "
                    "To clean it, name it with --topic."
                )
        self.topics = [maker.feed.depth.name for maker in self._makers]
        self.frame_count: int | None = sum(bag.topics[name].messages for name in self.topics)

    def announce(self, supervisor: Supervisor) -> None:
        supervisor.note(f"Cleaning {listing(self.topics)}.")
        for maker in self._makers:
            supervisor.note_input(maker.reading())

    def _edits(self, refiner: StoredRefiner) -> Edits:
        refiners = {each: refiner.for_another_camera() for each in self._makers}
        for maker, exposure, loaded in self._cameras.frames(self._makers):
            message = exposure.depth.message
            data = None if loaded is None else _cleaned(message, loaded, maker, refiners[maker])
            yield exposure.depth.place, data

    def write(self, destination: Path, refiner: StoredRefiner) -> None:
        copy_with(self._bag, self.topics, self._edits(refiner), destination)
        for cause, count in self._cameras.left_as_they_are.items():
            warn(f"{count} clouds are left as they are. {cause}")
