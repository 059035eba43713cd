import io

import cv2
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from masktof_cam import MaskTofError
from masktof_cam.formats.image_edits import with_pixels
from masktof_cam.formats.images import decode_image
from tests.box import COUNTS

TURNED = [(274, "H", 1, 6, True)]


def by_tifffile(image, **layout):
    file = io.BytesIO()
    tifffile.imwrite(file, image, description="hall 3", metadata=None, extratags=TURNED, **layout)
    return file.getvalue()


def by_opencv(image, compression):
    """It writes no Orientation, so another tag becomes one."""
    data = cv2.imencode(".tiff", image, [cv2.IMWRITE_TIFF_COMPRESSION, compression])[1].tobytes()
    at = tifffile.TiffFile(io.BytesIO(data)).pages[0].tags["PlanarConfiguration"].offset
    return data[:at] + np.uint16([274, 3, 1, 0, 3, 0]).tobytes() + data[at + 12 :]


LAYOUTS = {
    "plain": ("u2", by_tifffile),
    "BigTIFF": ("u2", lambda image: by_tifffile(image, bigtiff=True, compression="zlib")),
    "LZMA": ("u2", lambda image: by_tifffile(image, compression="lzma", rowsperstrip=7)),
    "float16": ("f2", by_tifffile),
    "deflated float64": ("f8", lambda image: by_tifffile(image, compression="zlib")),
    "big-endian tiles": (
        "u2",
        lambda image: by_tifffile(
            image, byteorder=">", tile=(32, 48), compression="zlib", predictor=True
        ),
    ),
    "LZW": ("u2", lambda image: by_opencv(image, 5)),
    "LZW floats": ("f4", lambda image: by_opencv(image, 5)),
    "PackBits": ("u2", lambda image: by_opencv(image, 32773)),
}


def descriptive_tags(data):
    tags = tifffile.TiffFile(io.BytesIO(data)).pages[0].tags
    of_layout = ("Offsets", "ByteCounts", "Predictor")
    return {tag.name: tag.value for tag in tags if not tag.name.endswith(of_layout)}


@pytest.mark.parametrize("spread", [0, 400])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_pixels_stay_where_they_are_stored_and_the_tags_are_kept(layout, spread):
    """With a spread, the new pixels no longer fit where the compressed old ones were."""
    dtype, write = LAYOUTS[layout]
    image = COUNTS.astype(dtype)
    original = write(image)
    found = decode_image(original, "a.tif")
    assert found.dtype == image.dtype and np.array_equal(found, image)
    other = np.random.default_rng(0).normal(1500 + np.indices(image.shape)[0], spread).astype(dtype)
    edited = with_pixels(original, other, "a.tif")
    assert np.array_equal(decode_image(edited, "b.tif"), other)
    assert descriptive_tags(edited) == descriptive_tags(original)
    assert descriptive_tags(edited)["Orientation"] > 1


def test_an_image_beyond_the_limit_is_refused_before_it_is_decoded():
    with pytest.raises(MaskTofError, match="1 to 4096"):
        decode_image(by_tifffile(np.zeros((2, 5000), "u2"), compression="zlib"), "a.tif")


@pytest.mark.parametrize("layout", ["plain", "BigTIFF", "LZW"])
@given(st.lists(st.tuples(st.integers(0, 400), st.integers(0, 255)), max_size=6))
def test_any_tiff_is_read_or_refused(layout, edits):
    data = bytearray(LAYOUTS[layout][1](COUNTS[:4, :4]))
    for place, value in edits:
        data[place % len(data)] = value
    try:
        assert max(decode_image(bytes(data), "topic").shape) <= 4096
    except MaskTofError as error:
        assert "topic" in str(error)
