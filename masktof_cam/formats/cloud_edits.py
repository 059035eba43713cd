"""Moves points in a PLY or PCD file, and keeps its header and all else that it holds."""

from __future__ import annotations

import re
import struct
from pathlib import Path

import numpy as np

from masktof_cam.formats import lzf, pcd, ply
from masktof_cam.formats.stored_depth import PointEdits
from masktof_cam.formats.text import wide_encoding

_LAST_HEADER_LINE = re.compile(r"\s*(end_header|DATA\s+ascii)\b", re.I)


def _text_encoding(data: bytes) -> str:
    """One that gives the same bytes back, byte-order mark included."""
    wide = wide_encoding(data)
    if wide in ("utf-16", "utf-32"):
        return wide + ("-le" if data.startswith(b"\xff") else "-be")
    return wide or "latin-1"


def _text_with(data: bytes, points: np.ndarray, layout: np.dtype, numbers: np.ndarray) -> bytes:
    encoding, names = _text_encoding(data), layout.names or ()
    lines = re.findall(r"[^\r\n]*(?:\r\n?|\n|$)", data.decode(encoding, "surrogatepass"))
    first = 1 + next(n for n, line in enumerate(lines) if _LAST_HEADER_LINE.match(line))
    line_of = [n for n in range(first, len(lines)) if lines[n].strip()]
    columns = dict(
        zip(names, np.cumsum([0, *(np.prod(layout[n].shape, dtype=int) for n in names)]))
    )
    styles = [
        (2 * columns[axis] + 1, "{:.8g}" if layout[axis].kind == "f" else "{:.0f}")
        for axis in "xyz"
    ]
    for number, *values in zip(
        numbers.tolist(), *(points[axis][numbers].tolist() for axis in "xyz")
    ):
        parts = re.split(r"(\S+)", lines[line_of[number]])
        for (place, style), value in zip(styles, values):
            parts[place] = style.format(value if "g" in style else np.nan_to_num(value))
        lines[line_of[number]] = "".join(parts)
    return "".join(lines).encode(encoding, "surrogatepass")


def with_points_edited(path: Path, edits: PointEdits) -> bytes:
    header: pcd.Header | ply.Header
    if path.suffix.lower() == ".pcd":
        points, header = pcd.read_pcd(path)
    else:
        points, header = ply.read_vertices(path)[0], ply.read_header(path)
    points, data, start = points.copy(), path.read_bytes(), header.size_bytes
    edits.apply(points, may_be_zeros=isinstance(header, ply.Header))
    if header.encoding == "ascii":
        return _text_with(data, points, header.dtype, np.union1d(edits.moved, edits.removed))
    if header.encoding != "binary_compressed":
        return data[:start] + points.tobytes() + data[start + points.nbytes :]
    packed = lzf.pack(b"".join(points[name].tobytes() for name in points.dtype.names or ()))
    end = start + 8 + struct.unpack_from("<I", data, start)[0]
    return data[:start] + struct.pack("<II", len(packed), points.nbytes) + packed + data[end:]
