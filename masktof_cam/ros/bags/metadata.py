"""The metadata.yaml of a ROS 2 bag's folder."""

from __future__ import annotations

import copy
from pathlib import Path
from typing import Any

import yaml

from masktof_cam.errors import first_line
from masktof_cam.formats.text import read_text
from masktof_cam.ros.bags.base import Bag, not_a_bag

NAME, _KEY = "metadata.yaml", "rosbag2_bagfile_information"
#: Before this version, a file's path began with the name of the bag's folder.
_BARE_NAMES_VERSION = 4


def is_bag_folder(path: Path) -> bool:
    return (path / NAME).is_file() and _KEY in read_text(path / NAME)


def listed_files(folder: Path) -> list[Path]:
    try:
        document = yaml.load(read_text(folder / NAME), yaml.BaseLoader)
        names = document[_KEY]["relative_file_paths"]
        paths = [folder / Path(name).name for name in dict.fromkeys(names)]
    except (yaml.YAMLError, KeyError, TypeError, RecursionError) as error:
        reason = f"its {NAME} is not valid YAML, or lists no files ({first_line(error)})"
        raise not_a_bag(folder, reason) from error
    for path in paths:
        if not path.is_file():
            raise not_a_bag(folder, f"its {NAME} lists {path.name!r}, which is not there")
    return paths


def _set_span(entry: dict[str, Any], bags: list[Bag]) -> None:
    times_ns = [message.logged_ns for bag in bags for message in bag.messages(bag.topics)]
    if entry.get("message_count") != len(times_ns):
        entry["message_count"], first_ns = len(times_ns), min(times_ns, default=0)
        entry["starting_time"] = {"nanoseconds_since_epoch": first_ns}
        entry["duration"] = {"nanoseconds": max(times_ns, default=0) - first_ns}


def _make_true(stated: dict[str, Any], files: dict[str, Bag], folder_name: str) -> None:
    def renamed(path: str) -> str:
        has_folder = "/" in path and int(stated.get("version", 0)) < _BARE_NAMES_VERSION
        return f"{folder_name}/{Path(path).name}" if has_folder else Path(path).name

    stated["relative_file_paths"] = list(map(renamed, stated["relative_file_paths"]))
    bags, is_true = list(files.values()), True
    for entry in stated.get("topics_with_message_count") or ():
        name = entry["topic_metadata"]["name"]
        count = sum(bag.intact_messages(name) for bag in bags)
        is_true, entry["message_count"] = is_true and entry["message_count"] == count, count
    for entry in stated.get("files") or ():
        entry["path"], name = renamed(entry["path"]), Path(entry["path"]).name
        if not is_true and (bag := files.get(name) or files.get(name + ".zstd")):
            _set_span(entry, [bag])
    if not is_true:
        _set_span(stated, bags)


def for_a_copy(folder: Path, files: dict[str, Bag], folder_name: str) -> bytes:
    """True for these files, by their stored names, in a folder of that name."""
    try:
        document = yaml.safe_load(read_text(folder / NAME))
        edited = copy.deepcopy(document)
        _make_true(edited[_KEY], files, folder_name)
    except (yaml.YAMLError, KeyError, TypeError, ValueError, AttributeError) as error:
        raise not_a_bag(folder, f"its {NAME} is damaged ({first_line(error)})") from error
    if edited == document:
        return (folder / NAME).read_bytes()
    return yaml.safe_dump(edited, sort_keys=False, allow_unicode=True).encode()
