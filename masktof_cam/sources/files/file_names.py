"""What the name of a file says: what it holds, its time, and which others belong beside it."""

from __future__ import annotations

import enum
import functools
import re
import time
from pathlib import Path

from masktof_cam.errors import MaskTofError

PICTURE_SUFFIXES = (".png", ".tif", ".tiff", ".pgm", ".exr")
TABLE_SUFFIXES = (".csv", ".txt", ".xyz")
IMAGE_SUFFIXES = (".npy", ".csv", *PICTURE_SUFFIXES)
CLOUD_SUFFIXES = (".ply", ".pcd")
RAW_SUFFIXES = (".raw", ".bin")
DEPTH_SUFFIXES = (".npz", *CLOUD_SUFFIXES, *IMAGE_SUFFIXES, *RAW_SUFFIXES, ".txt", ".xyz", ".mkv")
LENS_SUFFIXES = (".yaml", ".yml", ".json", ".xml")
#: Array names in an .npz, and the millimetres in the unit that each states.
NPZ_DEPTHS = {"depth_mm": 1.0, "depth_m": 1000.0, "depth": None, "xyz_mm": 1.0, "xyz": None}

_CLOCK_TICK_NS = 20_000_000
#: From 2001 to 2033. A date such as 20240131120000 starts with 2.
_TIME = re.compile(r"(?<![0-9.])(1[0-9]{9})(?:\.([0-9]{1,9})|((?:[0-9]{3}){1,3}))(?![0-9])")
_AMPLITUDE_WORD = re.compile(r"amplitude|intensity|infrared|(?<![a-z])(ampl?|ir|ab)(?![a-z])")
_DEPTH_WORD = re.compile(r"depth|(?<![a-z])range|distance|zmap")
_OTHER_WORD = re.compile(
    r"colou?r|confidence|segmentation|semantic|label|(?<![a-z])(rgba?|conf|gr[ae]y(scale)?|mono|masks?"
    r"|segs?|instances?(ids)?|class(es)?|normals?|disparity|poses?|(in|ex)trinsics?|lut|timestamps)(?![a-z])"
)


class Kind(enum.Enum):
    """What an image holds, by the words that say so."""

    DEPTH = _DEPTH_WORD
    AMPLITUDE = _AMPLITUDE_WORD
    OTHER = _OTHER_WORD


def natural_key(path: Path) -> list[object]:
    """Sorts frame2 before frame10."""
    parts = re.split(r"([0-9]+)", path.name.lower())
    return [int(part) if n % 2 else part for n, part in enumerate(parts)]


def time_in_name_ns(path: Path) -> int | None:
    """A Unix time, as data sets name their frames: seconds with a fraction, or ms, us or ns."""
    found = _TIME.search(path.stem)
    return None if found is None else int((found[1] + (found[2] or found[3])).ljust(19, "0"))


def kind_of(relative: Path) -> Kind | None:
    """By the last telling word of its name, or else of its folders'. A cloud is what it is."""
    is_image = relative.suffix.lower() in IMAGE_SUFFIXES + RAW_SUFFIXES
    # "close_range" names a take, and not what it holds.
    folders = (re.sub("range|distance", "", name.lower()) for name in relative.parent.parts[::-1])
    for name in (relative.stem.lower(), *folders):
        ends = {found.end(): kind for kind in Kind for found in kind.value.finditer(name)}
        if ends and is_image:
            return ends[max(ends)]
    return None


def series_of(path: Path) -> object:
    """Equal for the frames of one sequence."""
    return path.parent, re.sub(r"[0-9]+", "", path.name)


def _pairing_key(path: Path) -> str:
    """What a depth file's name and its amplitude's have in common."""
    rest = _DEPTH_WORD.sub("", _AMPLITUDE_WORD.sub("", path.stem.lower()))
    return re.sub(r"[\W_]+", "_", re.sub(r"(?<![a-z])mm?(?![a-z])", "", rest)).strip("_")


def visible_files(folder: Path) -> list[Path]:
    return sorted(
        (p for p in folder.iterdir() if p.is_file() and not p.name.startswith(".")), key=natural_key
    )


@functools.lru_cache(maxsize=8)
def _amplitude_index(folder: Path, takes_all: bool, _version: object) -> dict[str, list[Path]]:
    index: dict[str, list[Path]] = {}
    for path in visible_files(folder):
        is_image = path.suffix.lower() in IMAGE_SUFFIXES + RAW_SUFFIXES
        if is_image and (takes_all or kind_of(Path(path.name)) is Kind.AMPLITUDE):
            index.setdefault(_pairing_key(path), []).append(path)
    return index


class AmplitudeFinder:
    """Pairs depth files with amplitude images: those beside them, or the file or folder given."""

    def __init__(self, given: Path | None) -> None:
        self._given = given
        self._indexes: dict[Path, dict[str, list[Path]]] = {}

    def _index(self, folder: Path) -> dict[str, list[Path]]:
        """Shared between inputs while the folder is unchanged, as a thousand may lie in it."""
        if folder not in self._indexes:
            status = folder.stat()
            # A change within one tick of the file system's clock would not show in its time.
            is_settled = time.time_ns() - status.st_mtime_ns > _CLOCK_TICK_NS
            version = (status.st_ino, status.st_mtime_ns) if is_settled else object()
            self._indexes[folder] = _amplitude_index(folder, folder == self._given, version)
        return self._indexes[folder]

    def beside(self, depth_path: Path) -> Path | None:
        if self._given is not None and not self._given.is_dir():
            return self._given
        paired = self._index(self._given or depth_path.parent).get(_pairing_key(depth_path), [])
        paired = [path for path in paired if path != depth_path]
        if len(paired) > 1:
            raise MaskTofError(
                f"Both {paired[0].name} and {paired[1].name} match {depth_path}. Pass --amplitude."
            )
        if self._given is not None and not paired:
            raise MaskTofError(
                f"No image in {self._given} has a name that matches {depth_path.name}."
            )
        return paired[0] if paired else None


def intrinsics_beside(depth_path: Path) -> Path | None:
    """Only a name that leaves no doubt: a folder's one JSON file might be the colour camera's."""
    stems = (depth_path.stem, "intrinsics", "camera_info")
    candidates = (depth_path.with_name(stem + suffix) for stem in stems for suffix in LENS_SUFFIXES)
    return next((path for path in candidates if path.is_file()), None)
