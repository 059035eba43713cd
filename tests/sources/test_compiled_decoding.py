"""A Helios's counts, decoded by compiled code and by NumPy."""

import numpy as np
import pytest

from masktof_cam.compiler.runtime import parallel
from masktof_cam.formats.helios import MM_PER_COUNT, UNSIGNED_OFFSET_MM, PixelCoding
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.sources.compiled_decoding import frame_on_rays
from masktof_cam.sources.xyz import RayModel

SIGNED = PixelCoding(is_signed=True)
UNSIGNED = PixelCoding(is_signed=False, offset_mm=(-UNSIGNED_OFFSET_MM, -UNSIGNED_OFFSET_MM, 0))
RAYS = Intrinsics(60, 60, 26, 18).rays(53, 37)


@pytest.fixture(autouse=True, params=[1, 3])
def cores(request, monkeypatch):
    monkeypatch.setattr(parallel, "core_count", lambda: request.param)
    monkeypatch.setattr(parallel, "_LEAST_PIXELS", 100)


def counts_of(coding):
    rng = np.random.default_rng(0)
    depth_mm = rng.uniform(500, 5000, (37, 53)).astype(np.float32)
    xyz_mm = np.dstack([*RAYS.xy_mm(depth_mm), depth_mm]) - coding.offset_mm
    counts = np.dstack([np.rint(xyz_mm / MM_PER_COUNT), rng.integers(0, 2**16, depth_mm.shape)])
    counts[::5, ::3, :3] = -32768 if coding.is_signed else 65535
    counts[1::5, ::3, 2] = 0
    return counts.astype(np.int64).astype(np.uint16)


@pytest.mark.parametrize("channels", [3, 4])
@pytest.mark.parametrize("coding", [SIGNED, UNSIGNED])
def test_both_decode_alike(coding, channels):
    counts = counts_of(coding)[..., :channels]
    frame, image = frame_on_rays(counts, coding, RAYS, 0.24), coding.decode(counts)
    assert np.array_equal(frame.depth_mm, image.depth_mm) and 0.8 < frame.valid.mean() < 0.9
    assert np.array_equal(frame.amplitude, image.amplitude)


@pytest.mark.parametrize("pixel", [(0, 1, 0), (20, 20, 1), (36, 52, 0)])
def test_one_point_off_its_ray_keeps_the_measured_x_and_y(pixel):
    counts = counts_of(SIGNED)
    model = RayModel(SIGNED.decode(counts))
    assert [model.decode(counts, SIGNED).xy_mm for _ in range(2)] == [None] * 2
    counts[pixel] += 3
    assert np.array_equal(model.decode(counts, SIGNED).xy_mm, SIGNED.decode(counts).xy_mm)
