"""Which driver a bag is taken for, and the line that says so."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from masktof_cam import MaskTofError, MaskTofWarning, clean, open_source
from tests import box
from tests.box import AMPLITUDE, COUNTS, DEPTH_MM, LENS, METRES, SIZE
from tests.helpers import printed_json, read_all, xyz_mm
from tests.sources.ros.bags import new_bag

#: Each driver's depth topic and those beside it; the mm in a count, and whether it is radial.
LAYOUTS = {
    "adi": ("depth_image camera_info ab_image", 1, True),
    "azure-kinect": ("depth/image_raw depth/camera_info ir/image_raw", 1, False),
    "ifm": ("distance camera_info amplitude", 1, True),
    "kinect2": ("sd/image_depth sd/camera_info sd/image_ir", 1, False),
    "pmd": ("image_depth camera_info image_mono16", 1, False),
    "sick-t-mini": ("depth camera_info intensity statemap", 0.25, True),
    "none": ("depth camera_info intensity", 1, False),
}
#: Words of drivers and of other sensors, as robots and cameras may have them too.
_TEXT = """scout mini t_mini visionary ifm o3r shelfmate statemap ab_image distance blaze helios
rect direct laser radar colorado rgb rgbd misaligned hd estate long_range mono ir sick front 2"""
WORDS = _TEXT.split()
names = st.builds(
    str.join,
    st.sampled_from(["_", ""]),
    st.lists(
        st.sampled_from(WORDS) | st.text("abimnt_", min_size=1, max_size=5), min_size=1, max_size=2
    ),
).filter(lambda name: name not in ("rect", "2"))


def write(path, namespace, topics):
    depth, info, *others = (f"{namespace}/{name}" for name in topics.split())
    with new_bag(path, "ros1") as bag:
        bag.lens(info, 5, SIZE, LENS)
        bag.image(depth, 5, COUNTS, "16UC1")
        for name in others:
            bag.image(name, 5, AMPLITUDE, "16UC1")
    return path


def points_and_reading(namespace, topics, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = write(Path(folder, "a.bag"), namespace, topics)
        with open_source(path, **options) as source:
            return xyz_mm(next(iter(source)), source.info), source.reading


@pytest.mark.parametrize("driver", LAYOUTS)
@given(robot=names, camera=names)
def test_no_robots_or_cameras_name_changes_the_units_or_the_geometry(driver, robot, camera):
    topics, mm_per_count, is_radial = LAYOUTS[driver]
    found_mm, reading = points_and_reading(f"/{robot}/{camera}", topics)
    assert np.array_equal(found_mm, points_and_reading("", topics)[0]) and reading.amplitude
    measured_mm = np.linalg.norm(found_mm, axis=0) if is_radial else found_mm[2]
    assert np.allclose(measured_mm, DEPTH_MM * mm_per_count, atol=0.01)


@pytest.mark.parametrize(
    "namespace, named, mm_per_count",
    [
        ("/sick_visionary_t_mini", None, 0.25),
        ("/front", "sick-t-mini", 0.25),
        ("/visionary_t_mini", "none", 1),
    ],
)
def test_a_driver_is_known_by_whole_words_or_is_named(namespace, named, mm_per_count):
    reading = points_and_reading(namespace, LAYOUTS["none"][0], driver=named)[1]
    assert reading.units.mm_per_unit == mm_per_count
    assert (reading.recognised_by == "--driver") == bool(named)


def test_an_unknown_driver_is_refused():
    with pytest.raises(MaskTofError, match="`driver` takes adi, "):
        points_and_reading("", LAYOUTS["none"][0], driver="kinect9")


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        "clean a.bag -o b.bag --json",
        "export a.bag -o b.mcap --json",
        "export-ply a.bag -o out --json",
        "capture --source a.bag -o b.mcap --json",
        "live --source a.bag --json",
        "info a.bag --json",
        "info a.bag",
        "preview a.bag -o b.png",
        "evaluate --capture a.bag --model open-fast --no-peers",
    ],
)
def test_every_command_says_how_it_read_its_input(run, words):
    write(Path("a.bag"), "/cam1", LAYOUTS["adi"][0])
    printed = run(*words.split())
    line = (
        "Read '/cam1/depth_image' in a.bag: driver Analog Devices ADTF3175, by the topic "
        "'ab_image'; units mm, from its driver; depth is distance along the ray; lens fx 64.0 px, "
        "from '/cam1/camera_info'; amplitude '/cam1/ab_image'.\n"
    )
    assert printed.count(line) == (words != "info a.bag --json")
    if "--json" in words:
        (stated,) = printed_json(printed)["inputs"]
        assert (stated["mm_per_unit"], stated["depth"]) == (1, "distance along the ray")
        assert stated["recognised_by"] == "the topic 'ab_image'"


@pytest.mark.parametrize("has_lens", [True, False])
def test_a_cloud_whose_width_and_height_are_swapped_is_read_by_its_rows(tmp_path, has_lens):
    with new_bag(tmp_path / "a.bag", "ros1") as bag:
        bag.cloud("/tof/points", 5, np.stack([*box.points(METRES), AMPLITUDE]).reshape(4, *SIZE))
        if has_lens:
            bag.lens("/tof/camera_info", 5, SIZE, LENS)
    with pytest.warns(MaskTofWarning, match="read as 80 x 60"):
        clean(tmp_path / "a.bag", tmp_path / "b.bag")
    box.assert_mended(read_all(tmp_path / "b.bag")[1][0].depth_mm)
