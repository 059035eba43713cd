"""Unlike the other tests of bags, this also runs with the older rosbags of Python 3.8."""

import numpy as np
import pytest

from tests import scenes
from tests.helpers import clouds
from tests.sources.ros.bags import new_bag


@pytest.mark.parametrize("name, storage", [("robot.bag", "ros1"), ("robot", "sqlite3")])
def test_a_bag_is_exported(run, tmp_path, name, storage):
    with new_bag(tmp_path / name, storage) as bag:
        for stamp_ns in (5, 6):
            depth_mm = scenes.disc_image()[0].astype(np.uint16)
            bag.image("/camera/depth/image_raw", stamp_ns, depth_mm, "16UC1")
            bag.lens("/camera/depth/camera_info", stamp_ns)
    run("export", name, "-o", "out")
    assert [len(cloud) for cloud in clouds("out")] == [depth_mm.size] * 2
