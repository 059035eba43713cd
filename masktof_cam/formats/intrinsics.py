"""Finds the lens in a calibration file of any dialect, or in a flag.

A key that looks like distortion or an image size is used, or named in an error. Dropping one would
put points centimetres off with no sign of it.
"""

from __future__ import annotations

import contextlib
import json
import math
import re
from pathlib import Path
from typing import Any, Iterator, NamedTuple

import numpy as np

from masktof_cam.errors import MaskTofError, warn
from masktof_cam.formats.lens_documents import read_lens_document
from masktof_cam.optics.lens import Intrinsics

_TERMS = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
_IF_RESIZED = "If the depth was resized, give the lens's own image size as --intrinsics-size"
_MAX_ENTRIES, _MAX_NESTING = 20_000, 8
_PREFIX = r"(?:depth|ir|tof|camera|cam)*"
_MATRIX = re.compile(_PREFIX + r"(?:k|m|mtx|matrix|mat|intrinsics?(?:matrix|mat)?)")
_TERM_LIST = re.compile(
    _PREFIX + r"(?:d|kc|(?:lens)?dist(?:ortion|ort)?s?(?:coef\w*|param\w*|vec\w*|matrix)?|coef\w*)"
)
_LIKE_DISTORTION = re.compile(
    r"dist(?!anc)|radial|tangent|kappa|prism|fisheye|^(?:[kpsd]\d|tau[xy]|xi|cod[xy])$"
)
_OF_IMAGE = _PREFIX + r"(?:image|img|im|frame|video|calib)?"
_SIZE = re.compile(
    _OF_IMAGE + r"(?:size|resolution|res|shape|dims?|dimensions?|wh|hw)(?:px|pixels)?"
)
_SIDES = {
    "width": re.compile(
        _OF_IMAGE + r"(?:size|resolution|res)?(?:width|w|cols|resx|resolutionx|sizex)(?:px|pixels)?"
    ),
    "height": re.compile(
        _OF_IMAGE
        + r"(?:size|resolution|res)?(?:height|h|rows|resy|resolutiony|sizey)(?:px|pixels)?"
    ),
}
_MODEL = re.compile(_PREFIX + r"(?:dist(?:ortion)?|lens)?(?:model|type)")
_USUAL_MODELS = (
    "plumbbob",
    "rationalpolynomial",
    "none",
    "brownconrady",
    "radtan",
    "radialtangential",
    "pinhole",
    "opencv",
    "",
)
_FISHEYE = re.compile(r"fisheye|equi(distant)?$|kannala")
_OTHER_MODEL = re.compile(r"equirect|omni|theta|inverse|modified|^(?:fov|ds|eucm)$")
_OTHER_CAMERA = re.compile(r"colou?r|rgb")
_DEPTH_CAMERA = re.compile(r"depth|tof|^ir")
#: Parts of a calibration that describe something other than the image's lens.
_ASIDE = re.compile(r"roi|board|pattern|target|grid|extrinsic|error|header|projection|rectif")
#: Azure Kinect depth modes: image size to the binned sensor's side and the crop's corner.
_KINECT_MODES = {
    (640, 576): (1024, 192, 180),
    (320, 288): (512, 96, 90),
    (512, 512): (512, 0, 0),
    (1024, 1024): (1024, 0, 0),
}


class _Entry(NamedTuple):
    groups: tuple[str, ...]  # plain names of the dictionaries that hold it
    key: str  # plain
    name: str  # as the file spells it
    value: Any


def read_intrinsics(spec: str | Path, width: int, height: int, frame_name: str = "") -> Intrinsics:
    """From a file or `fx,fy,cx,cy[,k1,k2,p1,p2,k3...]`, for an image of the given size."""
    lens, _ = read_lens_and_size(spec, (width, height), frame_name)
    if (
        not (-0.5 <= lens.cx <= width and -0.5 <= lens.cy <= height)
        or min(lens.fx, lens.fy) < width / 20
    ):
        raise MaskTofError(
            f"The intrinsics in {spec} are not in pixels of a {width} x {height} image: {lens}. "
            f"{_IF_RESIZED}."
        )
    return lens


def read_lens_and_size(
    spec: str | Path, size: tuple[int, int] | None, frame_name: str = ""
) -> tuple[Intrinsics, tuple[int, int] | None]:
    """The size is the given one, which the file must agree with, or else the file's own."""
    try:
        if _is_numbers(spec):
            return intrinsics_from_values(np.array([float(n) for n in str(spec).split(",")])), size
        document = _document(Path(spec), frame_name)
        if "CalibrationInformation" in document:
            size = size or (640, 576)
            return _from_kinect(document["CalibrationInformation"], *size), size
        entries = _of_one_camera(_entries(document))
        lens = Intrinsics(*_pinhole(entries), *_distortion(entries))
        return lens, _checked_size(entries, size)
    except (
        KeyError,
        IndexError,
        TypeError,
        ValueError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        reason = (
            f"it has no {error}"
            if isinstance(error, KeyError)
            else " ".join(str(error).split())[:300]
        )
        raise MaskTofError(f"Cannot read intrinsics from {spec}: {reason}.") from error


def kinect_intrinsics(calibration: bytes, size: tuple[int, int], origin: object) -> Intrinsics:
    """From the JSON that an Azure Kinect stores."""
    try:
        return _from_kinect(json.loads(calibration.rstrip(b"\0"))["CalibrationInformation"], *size)
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise MaskTofError(
            f"The lens in {origin} cannot be read ({error}). Pass --intrinsics."
        ) from error


def stated_depth_scale(spec: str | Path, frame_name: str) -> float | None:
    """The millimetres in one count, if a lens file that has been read gives a `depth_scale`.

    Data sets mean one of three things by it, and their plausible values do not overlap.
    """
    entries = [] if _is_numbers(spec) else _entries(_document(Path(spec), frame_name))
    for entry in (entry for entry in entries if entry.key == "depthscale"):
        with contextlib.suppress(ValueError):
            if 0 < (scale := _number(entry)) < math.inf:
                return 1000 * scale if scale < 0.01 else 1000 / scale if scale >= 100 else scale
    return None


def _is_numbers(spec: str | Path) -> bool:
    return "," in str(spec) and not Path(spec).is_file()


def _document(path: Path, frame_name: str) -> dict[Any, Any]:
    """Of a file with a lens for each frame, as BOP's, the part for the one of that name."""
    document = read_lens_document(path)
    if not isinstance(document, dict):
        raise ValueError("it holds no named values")
    by_frame = {
        int(key): part
        for key, part in document.items()
        if str(key).isdecimal() and isinstance(part, dict) and "cam_K" in part
    }
    if not by_frame or len(by_frame) < len(document):
        return document
    for number in re.findall(r"[0-9]+", frame_name)[-1:]:
        if int(number) in by_frame:
            return by_frame[int(number)]
    if len({repr([part["cam_K"], part.get("depth_scale")]) for part in by_frame.values()}) > 1:
        raise ValueError(f"it has a lens for each frame's number, but none for {frame_name!r}")
    return by_frame[min(by_frame)]


def intrinsics_from_values(values: np.ndarray) -> Intrinsics:
    """From a 3 x 3 matrix, or fx, fy, cx, cy and any distortion terms."""
    if values.shape == (3, 3):
        return Intrinsics(*_from_matrix(values))
    if values.size < 4:
        raise ValueError("four numbers are needed: fx,fy,cx,cy")
    fx, fy, cx, cy, *terms = (float(value) for value in values.ravel())
    return Intrinsics(fx, fy, cx, cy, tuple(terms))


def _plain(name: object) -> str:
    return re.sub(r"[\W_]", "", str(name).lower())


def _entries(document: dict[Any, Any]) -> list[_Entry]:
    def walk(group: dict[Any, Any], groups: tuple[str, ...]) -> Iterator[_Entry]:
        for name, value in group.items():
            key = _plain(name)
            yield _Entry(groups, "", str(name), None)  # so that empty groups count too
            if isinstance(value, list) and value and isinstance(value[0], dict):
                value = dict(enumerate(value))
            if _ASIDE.search(key) or len(groups) > _MAX_NESTING:
                continue
            if isinstance(value, dict):
                data = [inner for label, inner in value.items() if _plain(label) == "data"]
                if not data or isinstance(data[0], dict):
                    yield from walk(value, (*groups, key))
                    continue
                value = data[0]
            yield _Entry(groups, key, str(name), value)

    found = []
    for count, entry in enumerate(walk(document, ())):
        if count > _MAX_ENTRIES:  # YAML aliases can multiply a small file without end
            raise ValueError(f"it has over {_MAX_ENTRIES} entries")
        if entry.key:
            found.append(entry)
    return found


def _is_pinhole(entry: _Entry) -> bool:
    return entry.key == "fx" or (
        isinstance(entry.value, list)
        and bool(_MATRIX.fullmatch(entry.key) or entry.key == "focallength")
    )


def _of_one_camera(entries: list[_Entry]) -> list[_Entry]:
    """Leaves out a colour camera, and any other that is not named as the depth camera."""

    def is_named(entry: _Entry, pattern: re.Pattern[str]) -> bool:
        return any(pattern.search(word) for word in (*entry.groups, entry.key))

    entries = [e for e in entries if is_named(e, _DEPTH_CAMERA) or not is_named(e, _OTHER_CAMERA)]
    pinholes = list(filter(_is_pinhole, entries))
    preferred = [e for e in pinholes if is_named(e, _DEPTH_CAMERA)] or pinholes
    places = {entry.groups for entry in preferred}
    if len({groups for groups in places if groups[:-1] not in places or not groups}) > 1:
        names = ", ".join(sorted("/".join(groups) for groups in places))
        raise ValueError(f"it holds several cameras ({names}); keep only the depth camera's")
    others = {entry.groups for entry in pinholes} - places - {()}
    return [e for e in entries if not any(e.groups[: len(groups)] == groups for groups in others)]


def _number(entry: _Entry, value: Any = None) -> float:
    value = entry.value if value is None else value
    try:
        if not isinstance(value, bool):
            return float(value[0] if isinstance(value, list) and len(value) == 1 else value)
    except (TypeError, ValueError):
        pass
    shown = "a list" if isinstance(value, (list, dict)) else repr(value)
    raise ValueError(f"{entry.name} holds {shown}, where a number belongs")


def _numbers(entry: _Entry) -> list[float]:
    items = entry.value if isinstance(entry.value, list) else [entry.value]
    rows = [item if isinstance(item, list) else [item] for item in items[:17]]
    if sum(map(len, rows)) > 16:
        raise ValueError(f"{entry.name} is not a short list of numbers")
    return [_number(entry, "null" if number is None else number) for row in rows for number in row]


def _from_matrix(matrix: np.ndarray) -> tuple[float, float, float, float]:
    if matrix[2, :2].any():  # Open3D and MATLAB store the transpose
        matrix = matrix.T
    if matrix[2].tolist() != [0, 0, 1] or matrix[1, 0] or abs(matrix[0, 1]) > 1e-3 * matrix[0, 0]:
        raise ValueError("the camera matrix is not [fx 0 cx, 0 fy cy, 0 0 1]")
    return float(matrix[0, 0]), float(matrix[1, 1]), float(matrix[0, 2]), float(matrix[1, 2])


def _pinhole(entries: list[_Entry]) -> tuple[float, float, float, float]:
    named = {entry.key: entry for entry in entries}
    if "radialdistortion" in named and "imagesize" in named:
        warn(
            "The principal point is taken as it stands. MATLAB counts pixels from 1: subtract 1 "
            "from it, unless the export already did."
        )
    matrices = [e for e in entries if _is_pinhole(e) and _MATRIX.fullmatch(e.key)]
    if "fx" in named:
        centre = next(
            (pair for pair in (("ppx", "ppy"), ("u0", "v0")) if pair[0] in named), ("cx", "cy")
        )
        values = [_number(named[key]) for key in ("fx", "fy", *centre)]
    elif matrices:
        values = _numbers(min(matrices, key=lambda entry: not _DEPTH_CAMERA.search(entry.key)))
    elif "focallength" in named:
        values = _numbers(named["focallength"]) + _numbers(named["principalpoint"])
    else:
        raise ValueError("it has neither camera_matrix nor fx, fy, cx and cy")
    if len(values) == 4:
        return values[0], values[1], values[2], values[3]
    if len(values) in (12, 16):  # a projection, whose top left corner is the lens
        matrix = np.reshape(values, (-1, 4))
        if matrix[3:].tolist() in ([], [[0, 0, 0, 1]]):
            return _from_matrix(matrix[:3, :3])
    if len(values) != 9:
        raise ValueError(f"cannot reshape {len(values)} numbers into a 3 x 3 camera matrix")
    return _from_matrix(np.reshape(values, (3, 3)))


def _distortion(entries: list[_Entry]) -> tuple[tuple[float, ...], bool]:
    """Its terms, and whether they are a fisheye's."""
    terms: dict[int, float] = {}
    models = []
    for entry in entries:
        key = entry.key
        if key in ("radial", "tangential") or key.endswith(
            ("radialdistortion", "tangentialdistortion")
        ):
            places = [0, 1, 4, 5, 6, 7] if "radial" in key else [2, 3]
            stated = dict(zip(places + list(range(8, 24)), _numbers(entry)))
        elif _MODEL.fullmatch(key) and isinstance(entry.value, str):
            models.append(entry)
            continue
        elif _TERM_LIST.fullmatch(key) and entry.value not in (None, ""):
            stated = dict(enumerate(_numbers(entry)))
        elif key in _TERMS and not isinstance(entry.value, list):
            stated = {_TERMS.index(key): _number(entry)}
        else:
            _refuse_if_like_distortion(entry)
            continue
        for place, term in stated.items():
            if terms.setdefault(place, term) != term:
                raise ValueError(f"{entry.name} contradicts the distortion given before it")
            if place >= len(_TERMS) and term:
                raise ValueError(f"{entry.name} has terms beyond k1 k2 p1 p2 k3 k4 k5 k6")
    for entry in models:
        model = _plain(entry.value).replace("distortion", "")
        if _FISHEYE.search(model):
            return _fisheye_terms(terms, entry), True
        is_harmless = not any(terms.values()) and "brown" in model
        is_named_so = "dist" in entry.key and model not in _USUAL_MODELS
        if (is_named_so or _OTHER_MODEL.search(model)) and not is_harmless:
            raise ValueError(
                f"{entry.name} {entry.value!r} is not plumb_bob, rational_polynomial or equidistant"
            )
    listed = np.trim_zeros(np.array([terms.get(n, 0.0) for n in range(len(_TERMS))]), "b")
    return tuple(float(term) for term in listed), False


def _fisheye_terms(terms: dict[int, float], model: _Entry) -> tuple[float, ...]:
    """Given as a list of four, or as k1 to k4."""
    if sorted(terms) not in ([0, 1, 2, 3], [0, 1, 4, 5]):
        raise ValueError(f"{model.name} {model.value!r} needs exactly four distortion terms")
    return tuple(term for _, term in sorted(terms.items()))


def _refuse_if_like_distortion(entry: _Entry) -> None:
    in_group = any(_TERM_LIST.fullmatch(group) for group in entry.groups[-1:])
    if not (in_group or _LIKE_DISTORTION.search(entry.key)) or entry.key.startswith(
        ("num", "estimate", "fix", "zero")
    ):
        return
    if str(entry.value).lower() in ("false", "none", ""):
        return
    try:
        is_zero = not any(_numbers(entry))
    except ValueError:
        is_zero = False
    if not is_zero:
        raise ValueError(
            f"{entry.name} looks like distortion, but is not a form that is read. "
            "Give it as distortion_coefficients: k1 k2 p1 p2 k3"
        )


def _checked_size(entries: list[_Entry], size: tuple[int, int] | None) -> tuple[int, int] | None:
    sides: dict[str, int] = {}
    for entry in entries:
        if entry.value in (None, ""):
            continue
        for axis, (side, pattern) in enumerate(_SIDES.items()):
            if pattern.fullmatch(entry.key):
                stated = sides[side] = round(_number(entry))
                if size and stated != size[axis]:
                    raise ValueError(
                        f"it is for a {side} of {stated} pixels ({entry.name}), and the image is "
                        f"{size[0]} x {size[1]}. {_IF_RESIZED}"
                    )
        if _SIZE.fullmatch(entry.key):
            is_text = isinstance(entry.value, str)
            pair = (
                [float(n) for n in re.findall(r"[0-9.]+", entry.value)]
                if is_text
                else _numbers(entry)
            )
            if len(pair) < 2:
                continue
            # Dialects disagree on the order, and cameras are wider than they are high.
            sides.update(width=round(max(pair[:2])), height=round(min(pair[:2])))
            if size and sorted(pair[:2]) != sorted(size):
                raise ValueError(
                    f"it is for an image of {pair[0]:g} x {pair[1]:g} pixels ({entry.name}), and "
                    f"this one is {size[0]} x {size[1]}. {_IF_RESIZED}"
                )
    return size or ((sides["width"], sides["height"]) if len(sides) == 2 else None)


def _from_kinect(calibration: dict[str, Any], width: int, height: int) -> Intrinsics:
    if (width, height) not in _KINECT_MODES:
        raise ValueError(f"no Azure Kinect depth mode is {width} x {height}")
    side, left, top = _KINECT_MODES[width, height]
    (camera,) = (entry for entry in calibration["Cameras"] if entry["Purpose"].endswith("Depth"))
    model = camera["Intrinsics"]
    # A fifteenth is the radius up to which the model holds.
    cx, cy, fx, fy, k1, k2, k3, k4, k5, k6, *shift, p2, p1 = map(
        float, model["ModelParameters"][:14]
    )
    if any(shift):
        raise ValueError(
            f"its {model.get('ModelType')} moves the centre of distortion, which is not supported"
        )
    if str(model.get("ModelType")).endswith("Rational6KT"):
        if p1 or p2:  # it lacks Brown-Conrady's factor of two on their cross terms
            warn(
                "The tangential terms of the Rational6KT model are taken as "
                "Brown-Conrady's, which differ slightly."
            )
    elif "BrownConrady" not in str(model.get("ModelType", "BrownConrady")):
        raise ValueError(f"{model['ModelType']} is neither Brown-Conrady nor Rational6KT")
    centre = cx * side - left - 0.5, cy * side - top - 0.5
    return Intrinsics(fx * side, fy * side, *centre, (k1, k2, p1, p2, k3, k4, k5, k6))


def intrinsics_to_json(lens: Intrinsics, width: int, height: int) -> dict[str, Any]:
    pinhole = {key: getattr(lens, key) for key in ("fx", "fy", "cx", "cy")}
    terms = [*lens.distortion, *[0.0] * (4 - len(lens.distortion) if lens.is_fisheye else 0)]
    model = {"distortion_model": "equidistant"} if lens.is_fisheye else {}
    return {"width": width, "height": height, **pinhole, "distortion": terms, **model}
