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


@pytest.mark.slow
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


TERMS = [-0.2, 0.1, 1e-5, 0]
PINHOLE = {"fx": 565, "fy": 566, "cx": 319.5, "cy": 239.5}
NAMED = {"k1": -0.2, "k2": 0.1, "p1": 1e-5, "k3": 0}
DIALECTS = {
    **{
        key: json.dumps({"camera_matrix": MATRIX, key: [TERMS]})
        for key in (
            "dist_coeff",
            "dist_coefs",
            "distortion_coeffs",
            "distortion_parameters",
            "distCoeffs",
            "kc",
        )
    },
    "matlab": json.dumps(
        {
            "IntrinsicMatrix": np.transpose(MATRIX).tolist(),
            "RadialDistortion": TERMS[:2],
            "TangentialDistortion": TERMS[2:],
            "ImageSize": [480, 640],
        }
    ),
    "kalibr": (
        f"cam0:\n  camera_model: pinhole\n  intrinsics: {list(PINHOLE.values())}\n  "
        f"distortion_model: radtan\n  distortion_coeffs: {TERMS}\n  resolution: [640, 480]"
    ),
    "named": json.dumps({**PINHOLE, "distortion": NAMED, "board_width": 9, "square_size": 25}),
    "nested": json.dumps(
        {
            "rgb_intrinsic": {**PINHOLE, "fx": 900, "width": 1920},
            "rgb_distortion": {"k1": 1},
            "depth_intrinsic": PINHOLE,
            "depth_distortion": NAMED,
        }
    ),
    "comments": "// exported\n" + json.dumps({**PINHOLE, **NAMED, "url": "a//b"})[:-1] + ",}",
    "tabs": "K:\n\trows: 3\n  data: [565, 0, 319.5, 0, 566, 239.5, 0, 0, 1]\nD: [-0.2, 0.1, 1e-5]",
    "shift-jis": json.dumps({"name": "表", **PINHOLE, **NAMED}, ensure_ascii=False),
}


@pytest.mark.parametrize("name", DIALECTS)
def test_more_dialects(tmp_path, name):
    (tmp_path / "lens").write_bytes(DIALECTS[name].encode("cp932"))
    assert read_intrinsics(tmp_path / "lens", 640, 480) == LENS


def test_opencv_xml_numpy_and_a_bare_matrix(tmp_path):
    storage = cv2.FileStorage(str(tmp_path / "lens.xml"), cv2.FILE_STORAGE_WRITE)
    storage.write("camera_matrix", np.array(MATRIX))
    storage.write("distortion_coefficients", np.array([TERMS]))
    storage.release()
    np.savez(tmp_path / "lens.npz", mtx=MATRIX, dist=TERMS, rvecs=np.zeros((20, 3)))
    np.savetxt(tmp_path / "K.txt", MATRIX)
    assert [
        read_intrinsics(tmp_path / name, 640, 480) for name in ("lens.xml", "lens.npz", "K.txt")
    ] == [LENS, LENS, Intrinsics(**PINHOLE)]


@pytest.mark.parametrize(
    "more, cause",
    [
        ({"image_size": [1024, 1024]}, "1024 x 1024.*640 x 480"),
        ({"resolution": "1280x720"}, "1280 x 720"),
        ({"img_w": 512}, "img_w"),
        ({"undistort_terms": [0.1]}, "undistort_terms looks like distortion"),
        ({"distortion": {"a": 0.1}}, "a looks like distortion"),
        ({"s1": 0.01}, "s1"),
        ({"D": [0.1], "k1": 0.2}, "contradicts"),
        ({"D": [0] * 11 + [0.1]}, "beyond"),
        ({"fx": None}, "fx holds"),
        ({"model": "kannala_brandt4"}, "kannala"),
    ],
)
def test_a_key_that_cannot_be_used_is_named(tmp_path, more, cause):
    (tmp_path / "lens").write_text(json.dumps({**PINHOLE, **more}))
    with pytest.raises(MaskTofError, match=cause):
        read_intrinsics(tmp_path / "lens", 640, 480)


def test_two_cameras_are_not_chosen_between(tmp_path):
    (tmp_path / "lens").write_text(json.dumps({"cam0": PINHOLE, "cam1": PINHOLE}))
    with pytest.raises(MaskTofError, match="cam0, cam1"):
        read_intrinsics(tmp_path / "lens", 640, 480)


def test_a_kinect_with_fifteen_parameters(tmp_path):
    values, lenses = [0.5, 0.5, 0.49, 0.49, 0.4, 0.1, 0, 0.7, 0.1, 0, 0, 0, 0, 0], []
    for model, parameters in (("BrownConrady", values), ("Rational6KT", [*values, 1.7])):
        camera = {
            "Purpose": "Depth",
            "Intrinsics": {"ModelType": model, "ModelParameters": parameters},
        }
        (tmp_path / "lens").write_text(
            json.dumps({"CalibrationInformation": {"Cameras": [camera]}})
        )
        lenses.append(read_intrinsics(tmp_path / "lens", 640, 576))
    assert lenses[0] == lenses[1] and lenses[0].cy == 331.5


KEYS = st.sampled_from(
    [*PINHOLE, "K", "D", "k1", "size", "width", "model", "depth", "data", "focal_length"]
)
VALUES = st.recursive(
    st.none() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=9) | st.dictionaries(KEYS, inner, max_size=4),
)


@pytest.mark.slow
@given(st.dictionaries(KEYS, VALUES, max_size=4))
def test_any_document_gives_a_lens_or_a_reason(tmp_path_factory, more):
    path = tmp_path_factory.getbasetemp() / "any.json"
    path.write_text(json.dumps({**PINHOLE, **more}))
    try:
        assert read_intrinsics(path, 640, 480).fx > 0
    except MaskTofError as error:
        assert more and "ntrinsics" in str(error)
