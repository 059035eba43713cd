"""PLY vertices: any scalar layout in, binary little-endian out."""

from __future__ import annotations

import codecs
import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Sequence

import numpy as np

from masktof_cam.errors import MaskTofError
from masktof_cam.formats.text import read_text, wide_encoding
from masktof_cam.frame import MAX_SIDE_PX

MAX_VERTICES = MAX_SIDE_PX**2
_MAX_HEADER_BYTES = 1 << 16
_MAX_WIDE_TEXT_BYTES = 256 << 20
_TYPE_CODES = {
    "char": "i1",
    "uchar": "u1",
    "short": "i2",
    "ushort": "u2",
    "int": "i4",
    "uint": "u4",
    "float": "f4",
    "double": "f8",
}
_TYPE_NAMES = {code: name for name, code in _TYPE_CODES.items()}
_TYPE_CODES.update({np.dtype(code).name: code for code in _TYPE_NAMES})
_BYTE_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}


@dataclass(frozen=True)
class Header:
    encoding: str
    count: int
    dtype: np.dtype
    comments: list[str]
    size_bytes: int


def _read_header(stream: BinaryIO) -> Header:
    if stream.readline(16).replace(codecs.BOM_UTF8, b"").strip() != b"ply":
        raise ValueError("it does not start with 'ply'")
    encoding, element, comments = "", "", []
    elements: list[tuple[str, int]] = []
    fields: list[tuple[str, str]] = []
    while (words := stream.readline(_MAX_HEADER_BYTES).decode("latin-1").split()) != ["end_header"]:
        if stream.tell() > _MAX_HEADER_BYTES or not stream.peek(1):  # type: ignore[attr-defined]
            raise ValueError("its header never ends")
        keyword = words[0] if words else ""
        if keyword == "format":
            encoding = words[1]
        elif keyword in ("comment", "obj_info"):
            comments.append(" ".join(words[1:]))
        elif keyword == "element":
            element = words[1]
            if int(words[2]) or element == "vertex":
                elements.append((element, int(words[2])))
        elif keyword == "property" and element == "vertex" and len(elements) == 1:
            if words[1] not in _TYPE_CODES:
                raise ValueError(f"vertex property type {words[1]!r} is not supported")
            fields.append((words[2], _TYPE_CODES[words[1]]))
    if encoding not in _BYTE_ORDERS:
        raise ValueError(f"format {encoding!r} is unknown")
    if not elements or elements[0][0] != "vertex" or not {"x", "y", "z"} <= dict(fields).keys():
        raise ValueError("it does not begin with vertices that have x, y and z")
    count = elements[0][1]
    if not 0 <= count <= MAX_VERTICES:
        raise ValueError(f"it declares {count} points, and the limit is {MAX_VERTICES}")
    dtype = np.dtype([(name, _BYTE_ORDERS[encoding] + code) for name, code in fields])
    return Header(encoding, count, dtype, comments, stream.tell())


def _opened(path: Path) -> BinaryIO:
    """Text that an editor saved as UTF-16, or with bare carriage returns, is put right first."""
    with path.open("rb") as stream:
        head = stream.read(16)
    if wide_encoding(head) or re.match(rb"ply\rformat a", head):
        return io.BufferedReader(io.BytesIO(read_text(path, _MAX_WIDE_TEXT_BYTES).encode()))
    return path.open("rb")


def read_header(path: Path) -> Header:
    """Of a file that `read_vertices` takes."""
    with _opened(path) as stream:
        return _read_header(stream)


def stated_size(comments: Sequence[str]) -> tuple[int, int] | None:
    """The width and height of an organised cloud, as we and PCL note them."""
    text = "\n".join(comments)
    sides = [
        re.search(rf"^(?:{names}) (\d+)$", text, re.M)
        for names in ("width|num_cols", "height|num_rows")
    ]
    return (int(sides[0][1]), int(sides[1][1])) if sides[0] and sides[1] else None


def read_vertices(path: Path, only_header: bool = False) -> tuple[np.ndarray, list[str]]:
    """A structured array with one field per vertex property, and the header's comments."""
    try:
        with _opened(path) as stream:
            header = _read_header(stream)
            remaining = path.stat().st_size - stream.tell()
            is_whole = (
                header.encoding == "ascii" or remaining >= header.count * header.dtype.itemsize
            )
            if only_header and is_whole:
                return np.empty(0, header.dtype), header.comments
            if header.count == 0:
                vertices = np.empty(0, header.dtype)
            elif header.encoding == "ascii":
                text = io.TextIOWrapper(stream, "latin-1")
                lines = [line for line, _ in zip(filter(str.strip, text), range(header.count))]
                as_floats = np.dtype([(name, "f8") for name in header.dtype.names or ()])
                vertices = np.loadtxt(lines, as_floats, ndmin=1) if lines else np.empty(0)
            else:
                whole = min(header.count, remaining // header.dtype.itemsize)
                vertices = np.frombuffer(stream.read(whole * header.dtype.itemsize), header.dtype)
        if len(vertices) < header.count:
            raise ValueError(f"it is cut short after {len(vertices)} of {header.count} points")
    except IndexError as error:
        raise MaskTofError(
            f"{path} is not a usable PLY file: a header line is incomplete."
        ) from error
    except ValueError as error:
        raise MaskTofError(f"{path} is not a usable PLY file: {error}.") from error
    return vertices, header.comments


def write_vertices(stream: BinaryIO, vertices: np.ndarray, comments: Sequence[str]) -> None:
    lines = ["ply", "format binary_little_endian 1.0"]
    # A line break in a comment, which may hold a user's file name, would end it.
    lines += ["comment " + comment.encode("unicode_escape").decode() for comment in comments]
    lines.append(f"element vertex {len(vertices)}")
    for name in vertices.dtype.names or ():
        lines.append(f"property {_TYPE_NAMES[vertices.dtype[name].str[1:]]} {name}")
    stream.write("\n".join([*lines, "end_header\n"]).encode("ascii"))
    stream.write(vertices.view(np.uint8).data)
