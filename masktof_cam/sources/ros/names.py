"""What the names of topics and frames say."""

from __future__ import annotations

import itertools
import re
from typing import Iterable

AMPLITUDE = re.compile(r"amplitude|intensit|infra|(?<![a-z])(ampl?|ir|ab|mono|gr[ae]y)(?![a-z])")
DEPTH = re.compile(r"depth|distance|range")
NEITHER = re.compile(
    r"confidence|disparity|noise|mask(?!tof)|state|status|sigma|varian|label|segment|reflect"
    r"|therm|lepton|boson|bayer"
    r"|(?<![a-z])(conf|flags?)(?![a-z])"
)
_COLOR, _REPROJECTED, _LIDAR, _RECTIFIED = (
    re.compile(rf"(?<![a-z])({words})(?![a-z])")
    for words in (
        r"colou?r|rgba?",
        r"aligned|registered|to_(colou?r|rgb)|(?<=/)q?hd(?=/)",
        r"[a-z]{0,2}lidar|velodyne|ouster|livox|hesai|laser|radar",
        r"rect|rectified|undistorted",
    )
)
#: Words for what a topic holds, which say nothing of whose it is. Numbers after them do not either.
_ROLES = re.compile(
    r"(im(age|g)s?|raw|rect|rectified|data|info|compressed(depth)?|map|points?|cloud|pointcloud|pcl"
    r"|ir|ab|infra(red)?|amplitude|ampl?|intensity|mono|gr[ae]y|optical|frame|link)\d*"
    r"|camera|cam|tof|depth|distance|range|radial|z|\d+"
)


def last_word(topic: str) -> re.Pattern[str] | None:
    """The kind of the last telling word in a topic's name."""
    ends = [
        (found.end(), kind)
        for kind in (AMPLITUDE, DEPTH, NEITHER)
        for found in kind.finditer(topic.lower().replace("compresseddepth", ""))
    ]
    return max(ends, key=lambda end: end[0])[1] if ends else None


def owner_words(name: str) -> frozenset[str]:
    """Those that may tell one camera from another: {"front"} of /camera/front/depth/image_raw."""
    words = re.findall(r"[^\W\d_]+\d*|\d+", re.sub(r"(?<=[a-z])[_/](?=\d)", "", name.lower()))
    return frozenset(word for word in words if not _ROLES.fullmatch(word))


def shared_folders(topic: str, other: str) -> int:
    alike = map(str.__eq__, topic.split("/")[:-1], other.split("/"))
    return len(list(itertools.takewhile(bool, alike)))


def is_color(name: str, beside: str = "") -> bool:
    """The namespace that it shares with the topic `beside` says nothing."""
    return bool(_COLOR.search(name.lower().split("/", shared_folders(name, beside))[-1]))


def is_reprojected(topic: str) -> bool:
    """Drawn again as a colour camera would see it, so its pixels are not the sensor's."""
    return bool(_REPROJECTED.search(topic.lower()))


def is_lidar(topic: str) -> bool:
    """A lidar's images are of range. Depth or distance is a camera's, on any robot."""
    after_it = _LIDAR.split(topic.lower())
    return len(after_it) > 1 and not re.search("depth|distance", after_it[-1])


def is_rectified(topic: str) -> bool:
    """By the parts of its name that say what it holds, and not by a robot's or a camera's name."""
    *folders, leaf = topic.lower().split("/")
    of_role = itertools.takewhile(lambda folder: not owner_words(folder), reversed(folders))
    return any(map(_RECTIFIED.search, (leaf, *of_role)))


def is_our_output(topic: str) -> bool:
    return "/masktof/refined/" in topic


def listing(topics: Iterable[str]) -> str:
    """Quoted, so that line breaks and terminal escapes in a name stay text."""
    return ", ".join(map(repr, sorted(topics))) or "none"
