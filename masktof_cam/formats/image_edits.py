"""Puts other pixels into a PNG, TIFF or PGM image, and keeps the rest of the file."""

from __future__ import annotations

import re
import struct
from typing import Iterator

import cv2
import numpy as np

from masktof_cam.errors import UsageError
from masktof_cam.formats import tiff

_PNG_MAGIC_BYTES = 8
_PGM_HEADER = re.compile(rb"P5(?:(?:\s|#[^\n]*\n)+(\d+)){3}\s")


def _png_chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    start = _PNG_MAGIC_BYTES
    while start + 8 <= len(data):
        size, kind = struct.unpack_from(">I4s", data, start)
        yield kind, data[start : start + size + 12]
        start += size + 12


def _png_with(original: bytes, image: np.ndarray) -> bytes:
    encoded = list(_png_chunks(cv2.imencode(".png", image)[1].tobytes()))
    new = {
        kind: b"".join(each for own, each in encoded if own == kind) for kind in (b"IHDR", b"IDAT")
    }
    parts = [original[:_PNG_MAGIC_BYTES]]
    for kind, chunk in _png_chunks(original):
        parts.append(new.get(kind, chunk))
        if kind in new:
            new[kind] = b""
    return b"".join(parts)


def with_pixels(original: bytes, image: np.ndarray, origin: object) -> bytes:
    """`image` is of the shape and type that `read_image` gives for `original`."""
    if original.startswith(b"\x89PNG"):
        return _png_with(original, image)
    if original.startswith(tiff.MAGICS):
        return tiff.tiff_with(original, image, origin)
    if (header := _PGM_HEADER.match(original)) is None:
        raise UsageError(
            f"{origin} is a PGM of text, which `clean` does not write. "
            "`masktof-cam export` converts it."
        )
    pixels = image.astype(">u2").tobytes()
    return original[: header.end()] + pixels + original[header.end() + len(pixels) :]
