import json

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from masktof_cam import MaskTofError
from masktof_cam.formats.intrinsics import read_intrinsics
from masktof_cam.optics.lens import Intrinsics
from tests.helpers import ROOT

LENS = Intrinsics(565.0, 566.0, 319.5, 239.5, (-0.2, 0.1, 1e-05))
MATRIX = [[565, 0, 319.5], [0, 566, 239.5], [0, 0, 1]]
ROS = """# Kamera für Tiefe
image_width: 640
image_height: 480
camera_matrix: {rows: 3, cols: 3, data: [565, 0, 319.5, 0, 566, 239.5, 0, 0, 1]}
distortion_model: plumb_bob
distortion_coefficients: {rows: 1, cols: 5, data: [-0.2, 0.1, 1e-05, 0, 0]}
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        ROS,
        json.dumps({"K": MATRIX, "D": [[-0.2, 0.1, 1e-5, 0]]}),
        json.dumps(
            {"intrinsic_matrix": np.ravel(MATRIX, "F").tolist(), "distortion": [-0.2, 0.1, 1e-5]}
        ),
        json.dumps(
            {"fx": 565, "fy": 566, "cx": 319.5, "cy": 239.5, "k1": -0.2, "k2": 0.1, "p1": 1e-5}
        ),
    ],
    ids=["ros", "matrix", "open3d", "named"],
)
def test_every_dialect_gives_the_same_lens(tmp_path, text, encoding):
    (tmp_path / "lens").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert read_intrinsics(tmp_path / "lens", 640, 480) == LENS


def test_opencv_files_the_flag_and_the_example(tmp_path):
    storage = cv2.FileStorage(str(tmp_path / "lens.yml"), cv2.FILE_STORAGE_WRITE)
    storage.write("camera_matrix", np.array(MATRIX))
    storage.write("dist_coeffs", np.array([LENS.distortion]))
    storage.release()
    assert read_intrinsics(tmp_path / "lens.yml", 640, 480) == LENS
    assert read_intrinsics("565,566,319.5,239.5,-0.2,0.1,1e-5", 640, 480) == LENS
    assert read_intrinsics(ROOT / "calibration/example-intrinsics.yaml", 640, 480).fx == 565


@pytest.mark.parametrize(
    "text, cause",
    [
        (ROS.replace("640", "1280"), "width of 1280"),
        (ROS.replace("plumb_bob", "equidistant"), "equidistant"),
        (ROS.replace("565,", "565,5,"), "reshape"),
        ('{"fx": 0.9, "fy": 1.2, "cx": 0.5, "cy": 0.5}', "not in pixels"),
        ('{"fx": 500}', "no 'fy'"),
        ("", "no named values"),
    ],
)
def test_a_doubtful_file_is_refused(tmp_path, text, cause):
    (tmp_path / "lens").write_text(text)
    with pytest.raises(MaskTofError, match=cause):
        read_intrinsics(tmp_path / "lens", 640, 480)


@given(
    st.floats(60, 200),
    st.floats(-0.25, 0.2),
    st.floats(0.05, 0.15),
    st.floats(-0.002, 0.002),
    st.floats(0, 0.3),
)
def test_rays_land_on_their_pixels_by_opencvs_own_projection(focal, k1, k2, p1, k4):
    lens = Intrinsics(focal, focal * 1.02, 31.2, 24.9, (k1, k2, p1, -p1, 0.0, k4, 0.0, 0.0))
    points = np.dstack([*lens.rays(64, 48).slopes, np.ones((48, 64))]).reshape(-1, 3)
    matrix = np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1]])
    pixels, _ = cv2.projectPoints(
        points, np.zeros(3), np.zeros(3), matrix, np.array(lens.distortion)
    )
    assert (
        np.abs(pixels.reshape(48, 64, 2) - np.dstack(np.meshgrid(range(64), range(48)))).max()
        < 1e-3
    )
