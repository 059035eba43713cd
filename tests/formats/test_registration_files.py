import json

import pytest

from masktof_cam import MaskTofError
from masktof_cam.formats.model_files import load_mask
from masktof_cam.formats.registration_files import load_registration
from masktof_cam.optics.pose import Pose
from masktof_cam.optics.registration import Registration
from tests.helpers import ROOT

MINIMAL = {
    "format_version": 1,
    "offset_px": [1, 2.5],
    "rotation_deg": 180,
    "scale": 1.01,
    "mirrored": True,
}


def test_a_file_needs_only_the_pose():
    assert Registration.from_json(MINIMAL, "a") == Registration(Pose((1, 2.5), 180, 1.01, True))


def test_the_example_opens_whole():
    path = ROOT / "calibration/example-registration.json"
    example = load_registration(path)
    assert json.loads(json.dumps(example.to_json())) == json.loads(path.read_text())
    assert example.mask_identity == load_mask().identity


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"format_version": 9}, "format version 9"),
        ({"scale": 0}, "scale is 0"),
        ({"scale": float("nan")}, "scale is nan"),
        ({"rotation_deg": "1,5"}, "not a number"),
        ({"mirrored": "false"}, "not true or false"),
        ({"offset_px": [1]}, "two numbers"),
        ({"mask": {"tile_px": 1, "cells_hex": "ff" * 11, "identity": "0"}}, "identity"),
    ],
)
def test_a_bad_value_is_named(change, cause):
    with pytest.raises(MaskTofError, match=cause):
        Registration.from_json({**MINIMAL, **change}, "a")
