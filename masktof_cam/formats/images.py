"""PNG, TIFF, PGM, PFM and EXR images, whose size is checked before they are decoded."""

from __future__ import annotations

import re
import struct
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from masktof_cam.errors import MaskTofError
from masktof_cam.formats import exr, tiff
from masktof_cam.formats.output import atomic_file
from masktof_cam.formats.text import wide_encoding
from masktof_cam.frame import check_image_size

_HEAD_BYTES, _MAX_TIFF_BYTES = 4096, 1 << 29


class ImageHeader(NamedTuple):
    width: int
    height: int
    is_eight_bit: bool  # a picture, which cannot be depth


def _as_plain_text(data: bytes) -> bytes:
    """OpenCV takes no byte-order mark, and needs the last line ended."""
    return data.decode(wide_encoding(data) or "utf-8-sig", "replace").encode() + b"\n"


def _is_text_pgm(head: bytes) -> bool:
    return _as_plain_text(head[:16]).startswith(b"P2")


def _parse_header(head: bytes) -> ImageHeader:
    head = _as_plain_text(head) if _is_text_pgm(head) else head
    if head.startswith(b"\x89PNG"):
        width, height = struct.unpack_from(">II", head, 16)
        return ImageHeader(width, height, is_eight_bit=head[24:25] < b"\x10")
    portable = re.match(rb"P([fF25])\s+(\d+)\s+(\d+)\s+(\d*)", re.sub(rb"#.*", b"", head))
    if portable is None:
        raise ValueError
    is_eight_bit = portable[1].isdigit() and int(portable[4] or 0) < 256
    return ImageHeader(int(portable[2]), int(portable[3]), is_eight_bit)


def _checked_header(head: bytes, origin: object) -> ImageHeader:
    """A TIFF's tags may be anywhere, so its `head` is all of it."""
    if head.startswith(tiff.MAGICS):
        width, height, bits = tiff.size_and_bits(head, origin)
        return ImageHeader(width, height, bits <= 8)
    try:
        header = _parse_header(head)
    except (IndexError, ValueError, struct.error) as error:
        raise MaskTofError(
            f"{origin} is not a PNG, TIFF, PGM or PFM image, or is cut short."
        ) from error
    check_image_size(header.width, header.height, origin)
    return header


def read_header(path: Path) -> ImageHeader:
    if path.suffix.lower() == ".exr":
        return ImageHeader(*exr.exr_size(path), is_eight_bit=False)
    with path.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
        if head.startswith(tiff.MAGICS):
            head += stream.read(_MAX_TIFF_BYTES)
    return _checked_header(head, path)


def _without_pfm_scale(data: bytes) -> bytes:
    """Only the sign of a PFM's scale, the byte order, means anything. OpenCV divides by it."""
    header = re.match(rb"(P[fF])\s+(\d+)\s+(\d+)\s+(-?)\S+\s", data[:128])
    return data if header is None else b"%s\n%s %s\n%s1\n" % header.groups() + data[header.end() :]


def read_image(path: Path, flags: int = cv2.IMREAD_UNCHANGED) -> np.ndarray:
    if path.suffix.lower() == ".exr":
        return exr.read_exr(path)
    read_header(path)
    data = path.read_bytes()
    data = _as_plain_text(data) if _is_text_pgm(data[:16]) else _without_pfm_scale(data)
    return _decoded(data, flags, path)


def decode_image(data: bytes, origin: object) -> np.ndarray:
    if not data.startswith((b"\x89PNG", *tiff.MAGICS)):
        raise MaskTofError(f"{origin} does not hold a PNG or TIFF image.")
    _checked_header(data, origin)
    return _decoded(data, cv2.IMREAD_UNCHANGED, origin)


def _decoded(data: bytes, flags: int, origin: object) -> np.ndarray:
    if data.startswith(tiff.MAGICS):
        return tiff.read_tiff(data, origin)
    try:
        image = cv2.imdecode(np.frombuffer(data, np.uint8), flags)
    except cv2.error:
        image = None
    if image is None:
        raise MaskTofError(f"{origin} is damaged or cut short: it does not decode.")
    return image


def encode_png(image: np.ndarray) -> bytes:
    """Of a grey or RGB image."""
    return cv2.imencode(".png", image[..., ::-1] if image.ndim == 3 else image)[1].tobytes()


def write_png(path: Path, image: np.ndarray, overwrite: bool) -> None:
    with atomic_file(path, overwrite) as stream:
        stream.write(encode_png(image))
