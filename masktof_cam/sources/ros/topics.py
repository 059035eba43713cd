"""Which topics are depth, and which belong with them. A frame id counts for more than a name."""

from __future__ import annotations

import contextlib
import difflib
from typing import Any, Collection, Iterable, NamedTuple

from masktof_cam.errors import MaskTofError, UsageError
from masktof_cam.ros.arrays import cloud_array, image_array
from masktof_cam.ros.lenses import is_for_size
from masktof_cam.ros.messages import CAMERA_INFO, COMPRESSED_IMAGE, IMAGE, POINT_CLOUD
from masktof_cam.sources.clouds.organised import has_intensity
from masktof_cam.sources.ros import names

IMAGE_TYPES = (IMAGE, COMPRESSED_IMAGE)
DEPTH_TYPES = (*IMAGE_TYPES, POINT_CLOUD)
_LIDAR_FIELDS = {"ring", "line", "laser_id", "azimuth"}


class Seen(NamedTuple):
    """A topic, by its first message."""

    name: str
    type: str
    frame_id: str = ""
    size: tuple[int, int] | None = None  # of a cloud or a one-channel image
    bits: int = 0  # in a pixel of such an image
    label: str = ""  # an image's encoding or format, or a cloud's field names
    has_intensity: bool = False
    lens: Any = None  # the message, if it is a CameraInfo

    @classmethod
    def of(cls, name: str, kind: str, message: Any) -> Seen:
        seen = cls(name, kind, message.header.frame_id.lstrip("/"))
        if kind == CAMERA_INFO:
            return seen._replace(lens=message)
        with contextlib.suppress(MaskTofError):
            if kind == POINT_CLOUD:
                label = " ".join(field.name for field in message.fields)
                seen = seen._replace(size=(message.width, message.height), label=label)
                return seen._replace(has_intensity=has_intensity(cloud_array(message, name)))
            seen = seen._replace(
                label=(message.encoding if kind == IMAGE else message.format).lower()
            )
            image = image_array(message, name)
            return seen._replace(size=(image.shape[1], image.shape[0]), bits=8 * image.itemsize)
        return seen

    @property
    def is_cloud(self) -> bool:
        return self.type == POINT_CLOUD

    @property
    def is_list(self) -> bool:
        """A cloud with no rows and columns."""
        return self.is_cloud and min(self.size or (1,)) < 2

    @property
    def may_be_depth(self) -> bool:
        if names.is_lidar(self.name):
            return False
        if self.is_cloud:
            return not _LIDAR_FIELDS.intersection(self.label.split())
        word = names.last_word(self.name)
        if self.type not in IMAGE_TYPES or word in (names.AMPLITUDE, names.NEITHER):
            return False
        # One that is named so and does not decode is offered, so that the cause is told.
        if self.label.startswith(("16uc1", "32fc1")) or "compresseddepth" in self.label:
            return True
        return self.bits > 8 and (word is names.DEPTH or not self.label.startswith("mono"))

    @property
    def is_surely_depth(self) -> bool:
        """Other sensors give images of 16 bits too."""
        return self.is_cloud or "depth" in self.label or names.last_word(self.name) is names.DEPTH

    @property
    def is_reprojected(self) -> bool:
        return names.is_reprojected(self.name) or names.is_color(self.frame_id)


def _is_in_conflict(name: str, other: str) -> bool:
    words, others = names.owner_words(name), names.owner_words(other)
    return bool(words - others and others - words)


def is_same_camera(one: Seen, other: Seen) -> bool:
    """Of two depth topics. A cloud may be in any frame."""
    is_named_alike = names.owner_words(one.name) == names.owner_words(other.name)
    if one.is_reprojected != other.is_reprojected:
        return False
    if one.is_cloud == other.is_cloud:
        return is_named_alike and one.frame_id == other.frame_id
    if one.frame_id == other.frame_id:
        return not _is_in_conflict(one.name, other.name)
    return is_named_alike


def closeness(depth: Seen, other: Seen) -> tuple[bool, int, int]:
    differing = names.owner_words(depth.name) ^ names.owner_words(other.name)
    is_in_frame = bool(depth.frame_id) and depth.frame_id == other.frame_id
    return is_in_frame, -len(differing), names.shared_folders(depth.name, other.name)


def _belongs(other: Seen, depth: Seen, depths: Collection[Seen]) -> bool:
    """`depths` are all the depth topics. One whose frame is not known may be in any."""
    for rival in (each._replace(frame_id=each.frame_id or depth.frame_id) for each in depths):
        if closeness(rival, other) > closeness(depth, other) and not is_same_camera(rival, depth):
            return False
    is_of_color = (
        names.is_color(other.name, depth.name) and names.last_word(other.name) is not names.DEPTH
    )
    if is_of_color and not depth.is_reprojected:
        return False
    if depth.frame_id and depth.frame_id == other.frame_id:
        return True
    if not names.owner_words(other.name) <= names.owner_words(depth.name):
        return False
    if depth.is_cloud or not (depth.frame_id and other.frame_id):
        return True
    # Some drivers give each stream of one sensor a frame of its own, or name one frame two ways.
    is_beside = other.name.rpartition("/")[0] == depth.name.rpartition("/")[0]
    return names.owner_words(depth.frame_id) == names.owner_words(other.frame_id) or (
        is_beside and not _is_in_conflict(depth.frame_id, other.frame_id)
    )


def _ranked(depth: Seen, others: Iterable[Seen], depths: Collection[Seen]) -> list[Seen]:
    def rank(other: Seen) -> tuple[object, ...]:
        is_in_frame, *by_name = closeness(depth, other)
        return (
            is_in_frame,
            other.lens is None or is_for_size(other.lens, depth.size or (0, 0)),
            not names.is_our_output(other.name),
            by_name,
            names.is_rectified(other.name) == names.is_rectified(depth.name),
            min(other.bits, 16),  # a picture of 8 bits is clipped
            other.type == IMAGE,
            difflib.SequenceMatcher(None, depth.name, other.name).ratio(),
        )

    return sorted(
        (each for each in others if _belongs(each, depth, depths)), key=rank, reverse=True
    )


def named_topic(wanted: str, types: dict[str, str], kinds: Collection[str], flag: str) -> str:
    possible = [name for name, kind in types.items() if kind in kinds]
    for name in (wanted, f"/{wanted}"):
        if name in possible:
            return name
    raise UsageError(f"There is no {wanted!r} for {flag}, only: {names.listing(possible)}.")


def lens_for(depth: Seen, others: Iterable[Seen], depths: Collection[Seen]) -> Seen | None:
    infos = (each for each in others if each.lens is not None)
    return next(iter(_ranked(depth, infos, depths)), None)


def may_be_amplitude(name: str, kind: str) -> bool:
    return kind in IMAGE_TYPES and names.last_word(name) is names.AMPLITUDE


def amplitude_for(
    depth: Seen, size: tuple[int, int], others: Iterable[Seen], depths: Collection[Seen]
) -> Seen | None:
    """None for a cloud with an intensity of its own. Its grey colour is no match for an image."""
    images = (
        each for each in others if may_be_amplitude(each.name, each.type) and each.size == size
    )
    return None if depth.has_intensity else next(iter(_ranked(depth, images, depths)), None)
