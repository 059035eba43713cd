"""A TIFF file's one image, through tifffile, with each pixel where it is stored."""

from __future__ import annotations

import contextlib
import io
import logging
from typing import Any, Iterator

import cv2
import numpy as np

from masktof_cam.errors import MaskTofError, first_line
from masktof_cam.formats.compression import packed
from masktof_cam.frame import MAX_SIDE_PX, check_image_size

MAGICS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ORIENTATION, _PREDICTOR = 274, 317
_LZW, _PACKBITS, _ZSTD = 5, 32773, 50000
_NO_PREDICTOR, _DIFFERENCES = 1, 2
_MOST_CHANNELS = 4


@contextlib.contextmanager
def _only_page(file: io.BytesIO, origin: object) -> Iterator[Any]:
    import tifffile

    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # it would repeat our errors
    try:
        with tifffile.TiffFile(file) as opened:
            page: Any = opened.pages[0]
            if len(opened.pages) > 1 or page.imagedepth > 1:
                raise MaskTofError(
                    f"{origin} has several pages. Save one file per frame, or an .npz."
                )
            check_image_size(page.imagewidth, page.imagelength, origin)
            is_plain = page.samplesperpixel <= _MOST_CHANNELS and page.dtype.kind in "buif"
            if not is_plain or max(page.tilewidth, page.tilelength) > MAX_SIDE_PX:
                raise ValueError("its pixels or its tiles are too large")
            yield page
    except MaskTofError:
        raise
    except Exception as error:  # its errors share no base class
        raise MaskTofError(
            f"{origin} is damaged or cut short: it does not decode ({first_line(error)})."
        ) from error


def size_and_bits(data: bytes, origin: object) -> tuple[int, int, int]:
    with _only_page(io.BytesIO(data), origin) as page:
        return page.imagewidth, page.imagelength, 8 * page.dtype.itemsize


def _reversed_colours(image: np.ndarray) -> np.ndarray:
    has_colours = image.ndim == 3 and image.shape[2] > 2
    return image[..., [2, 1, 0, 3][: image.shape[2]]] if has_colours else image


def read_tiff(data: bytes, origin: object) -> np.ndarray:
    """Colours come in OpenCV's order, as those of our other images do."""
    file = io.BytesIO(data)
    with _only_page(file, origin) as page:
        try:
            image = page.asarray(maxworkers=1)
            return _reversed_colours(np.moveaxis(image, 0, 2) if page.axes == "SYX" else image)
        except (ValueError, ImportError, KeyError):
            # For LZW and some others, tifffile needs imagecodecs, which a TX2 cannot install.
            if _ORIENTATION in page.tags:
                page.tags[_ORIENTATION].overwrite(1)  # or OpenCV would turn the image
            image = cv2.imdecode(np.frombuffer(file.getvalue(), np.uint8), cv2.IMREAD_UNCHANGED)
            if image is None or image.shape[:2] != (page.imagelength, page.imagewidth):
                raise
            return image


def _compressed(data: bytes, compression: int) -> bytes:
    import tifffile

    if compression == _ZSTD:
        return packed(data, "zstd")
    if compression not in (_LZW, _PACKBITS):
        return bytes(tifffile.TIFF.COMPRESSORS[compression](data))
    settings = [cv2.IMWRITE_TIFF_COMPRESSION, compression, _PREDICTOR, _NO_PREDICTOR]
    one_row = cv2.imencode(".tiff", np.frombuffer(data, np.uint8)[None], settings)[1].tobytes()
    strip: Any = tifffile.TiffFile(io.BytesIO(one_row)).pages[0]
    return one_row[strip.dataoffsets[0] :][: strip.databytecounts[0]]


def _segments(page: Any, image: np.ndarray) -> Iterator[bytes]:
    """The image as the page's strips or tiles."""
    rows, columns = (
        (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, page.imagewidth)
    )
    image = np.atleast_3d(image)
    for plane in np.split(image, image.shape[2] if page.axes == "SYX" else 1, 2):
        for top in range(0, page.imagelength, rows):
            for left in range(0, page.imagewidth, columns):
                part = plane[top : top + rows, left : left + columns].copy()
                if page.is_tiled:
                    part = np.pad(
                        part, [(0, rows - len(part)), (0, columns - part.shape[1]), (0, 0)]
                    )
                if page.predictor == _DIFFERENCES:
                    part = part.view(f"u{part.itemsize}")
                    part[:, 1:] = np.diff(part, axis=1)
                stored = part.astype(part.dtype.newbyteorder(page.parent.byteorder))
                yield _compressed(stored.tobytes(), page.compression)


def tiff_with(original: bytes, image: np.ndarray, origin: object) -> bytes:
    """The same file with other pixels. Each strip takes its old place, if it fits there."""
    file = io.BytesIO(original)
    with _only_page(file, origin) as page:
        if page.bitspersample != 8 * image.itemsize:
            raise MaskTofError(
                f"{origin} packs {page.bitspersample} bits a pixel, which `clean` does not write. "
                "`masktof-cam export` converts it."
            )
        segments = list(_segments(page, _reversed_colours(image)))
        starts, sizes = list(page.dataoffsets), page.databytecounts
        for start, size in zip(starts, sizes):
            file.seek(start)
            file.write(bytes(min(size, len(original) - start)))
        for number, segment in enumerate(segments):
            is_shared = page.dataoffsets.count(starts[number]) > 1  # equal tiles may be stored once
            fits = len(segment) <= sizes[number] and not is_shared
            starts[number] = file.seek(starts[number]) if fits else file.seek(0, io.SEEK_END)
            file.write(segment)
        kind = "Tile" if page.is_tiled else "Strip"
        for name, values in (("Offsets", starts), ("ByteCounts", list(map(len, segments)))):
            if (tag := page.tags[kind + name]).value != tuple(values):
                tag.overwrite(values, dtype=16 if page.parent.is_bigtiff else 4)
        if page.predictor > _DIFFERENCES:
            page.tags[_PREDICTOR].overwrite(_NO_PREDICTOR)
        return file.getvalue()
