"""What is known of each camera's driver. A test holds the table in docs/ros.md to this one.

Imports no NumPy, so `--help` stays quick.
"""

from __future__ import annotations

import enum
import re
from typing import Iterable, NamedTuple

from masktof_cam.errors import UsageError


class Scale(enum.Enum):
    """Of an image of whole numbers, where one count is no fixed length."""

    IN_THE_BAG = "as the bag states"
    UNKNOWN = "asked for"


class Driver(NamedTuple):
    name: str  # for --driver
    camera: str
    reads: str  # for the docs
    #: The last part of each of its depth topics' names. A robot's name never stands there.
    depth_names: tuple[str, ...] = ()
    #: It is known by any of these sets of topics beside the depth, whatever the namespace is ...
    signs: tuple[str, ...] = ()
    #: ... or else by these whole words in the namespace.
    words: str = ""
    mm_per_count: float | Scale = 1.0
    is_radial: bool = False
    #: Its CameraInfo's k1 and k2 take distortion away, where ROS's add it.
    lens_undistorts: bool = False
    axes: tuple[str, ...] = ("x", "y", "z")


DRIVERS = (
    Driver(
        "adi",
        "Analog Devices ADTF3175",
        "`depth_image` and `ab_image`, plain or RVL",
        ("depth_image",),
        ("ab_image",),
        r"adtf3175d?|adtf31xx",
        is_radial=True,
    ),
    Driver(
        "azure-kinect",
        "Azure Kinect",
        "`depth/image_raw` and `ir/image_raw`",
        ("image_raw", "points2"),
        words=r"k4a|azure_kinect|depth_to_rgb",
    ),
    Driver(
        "basler",
        "Basler blaze",
        "`blaze_cloud` and `blaze_intensity`, or else `blaze_depth_map`",
        ("blaze_depth_map", "blaze_cloud"),
        ("blaze_depth_map", "blaze_cloud"),
        mm_per_count=Scale.UNKNOWN,
    ),
    Driver(
        "ifm",
        "ifm O3R, O3D and O3X",
        "`cloud`, also in a vehicle's frame, or else `distance`; and `amplitude`",
        ("distance", "radial_distance", "cloud"),
        ("radial_distance", "distance amplitude", "distance raw_amplitude", "distance confidence"),
        r"ifm(3d)?|o3[rdx]",
        is_radial=True,
    ),
    Driver(
        "kinect2",
        "Kinect v2",
        "`sd/image_depth` and `sd/image_ir`, plain, PNG or TIFF",
        ("image_depth", "image_depth_rect", "points"),
        words=r"sd$",
    ),
    Driver("helios", "Lucid Helios", "A cloud, organised or in one row", words=r"helios"),
    Driver("orbbec", "Orbbec Femto", "`depth/image_raw` and `ir/image_raw`", words=r"femto|orbbec"),
    Driver(
        "pmd",
        "pmd flexx",
        "`image_depth` and `image_mono16`, or a cloud",
        signs=("image_depth image_mono16",),
        words=r"flexx|royale",
    ),
    Driver(
        "realsense",
        "RealSense Viewer and SDK",
        "Their own `.bag` and `.db3` files",
        ("data",),
        words=r"device_\d+/sensor_\d+/depth_\d+",
        mm_per_count=Scale.IN_THE_BAG,
    ),
    Driver(
        "sick-t-mini",
        "SICK Visionary-T Mini",
        "`points`, or else `depth`; and `intensity`",
        ("depth", "points"),
        ("statemap",),
        r"(visionary|sick)_?t_?mini",
        0.25,
        is_radial=True,
        lens_undistorts=True,
        axes=("-x", "-y", "z"),
    ),
    Driver(
        "sick",
        "Other SICK Visionary",
        "`points`",
        ("depth", "points"),
        words=r"sick_visionary|visionary_[stb]",
        mm_per_count=Scale.UNKNOWN,
    ),
    Driver("maixsense", "Sipeed MaixSense", "`cloud`", words=r"maixsense"),
)
#: REP 118: z along the optical axis, in metres as floats and in millimetres as whole numbers.
ANY_OTHER = Driver("none", "Any other", "A depth image or a cloud, with its amplitude")
DRIVER_NAMES = [driver.name for driver in (*DRIVERS, ANY_OTHER)]


class Recognition(NamedTuple):
    driver: Driver
    by: str | None


def _split(topic: str) -> tuple[str, str]:
    folder, _, leaf = re.sub(r"/compressed(Depth)?$", "", topic).rpartition("/")
    return folder.lower(), leaf.lower()


def _evidence(driver: Driver, folder: str, beside: set[str]) -> str | None:
    for sign in driver.signs:
        if beside.issuperset(sign.split()):
            return f"the topic {' beside '.join(map(repr, sign.split()))}"
    found = driver.words and re.search(rf"(?<![a-z0-9])({driver.words})(?![a-z])", folder)
    return f"{found[0]!r} in its name" if found else None


def recognise(topic: str, all_topics: Iterable[str], named: str | None = None) -> Recognition:
    """A driver with rules of its own comes before one that has none."""
    if named is not None:
        for driver in (*DRIVERS, ANY_OTHER):
            if driver.name == named:
                return Recognition(driver, "--driver")
        raise UsageError(f"--driver takes {', '.join(DRIVER_NAMES)}, not {named!r}.")
    folder, leaf = _split(topic)
    beside = {leaf, *(name for own, name in map(_split, all_topics) if own == folder)}
    found = [
        Recognition(driver, by)
        for driver in DRIVERS
        if (leaf in driver.depth_names or not driver.depth_names)
        and (by := _evidence(driver, folder, beside))
    ]
    return min(
        found,
        key=lambda each: each.driver.mm_per_count == 1 and not each.driver.is_radial,
        default=Recognition(ANY_OTHER, None),
    )
