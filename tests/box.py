"""A box before a wall, whose rim is flying, as any camera or file might give it."""

import numpy as np

from masktof_cam.optics.lens import Intrinsics

SIZE = 80, 60
LENS = Intrinsics(64.0, 64.0, 40.0, 29.0, (0.09, -0.2, 0.001, -0.001, 0.08))
PINHOLE = Intrinsics(64.0, 64.0, 40.0, 29.0)
TRUE_MM = np.full(SIZE[::-1], 2000.0)
TRUE_MM[18:42, 25:55] = 1200
IS_RIM = np.zeros(TRUE_MM.shape, bool)
IS_RIM[17:43, 24:56] = TRUE_MM[17:43, 24:56] == 2000
#: The box's outermost pixels, which have the rim beside them. They may shift by a few mm.
IS_OUTLINE = TRUE_MM == 1200
IS_OUTLINE[19:41, 26:54] = False
_near, _far = (
    np.where(IS_RIM, share, mm == TRUE_MM) * (6e4 / mm) ** 2
    for share, mm in ((0.2, 1200), (0.8, 2000))
)
AMPLITUDE = np.rint(_near + _far).astype(np.uint16)
DEPTH_MM = np.rint(
    (1200 * _near + 2000 * _far) / (_near + _far)
    + np.random.default_rng(0).normal(0, 2, IS_RIM.shape)
)
DEPTH_MM[3, 4] = 0
COUNTS = DEPTH_MM.astype(np.uint16)
METRES = np.where(DEPTH_MM > 0, DEPTH_MM / 1000, np.nan).astype("<f4")


def points(depth, lens=LENS):
    """3 x H x W."""
    return np.stack([*lens.rays(*depth.shape[::-1]).slopes * depth, depth])


def flying(depth_mm):
    return int(
        np.sum((np.abs(depth_mm - 1200) > 50) & (np.abs(depth_mm - 2000) > 50) & (depth_mm > 0))
    )


def assert_mended(depth_mm):
    assert flying(DEPTH_MM) == 112 and flying(depth_mm) < 5
    assert np.array_equal(depth_mm > 0, DEPTH_MM > 0)
    assert (np.abs(depth_mm - TRUE_MM) < np.where(IS_OUTLINE, 10, 7.4))[
        ~IS_RIM & (DEPTH_MM > 0)
    ].all()
