"""Small scenes with known answers, shared by the tests."""

import cv2
import numpy as np

from masktof_cam.optics.lens import Intrinsics
from masktof_cam.simulation import tof
from masktof_cam.simulation.lightfield import warp_light_field

SMALL_LENS = Intrinsics(141.0, 141.0, 80.3, 58.9, (-0.2, 0.1, 0.0003, -0.0002, -0.04))
HELIOS_LENS = Intrinsics(526.0, 526.0, 321.2, 243.1, (-0.225, 0.12, -0.0003, 0.0003, -0.06))


def disc_field(shape=(120, 160), near_mm=600, far_mm=900):
    """A disc before a wall."""
    y, x = np.indices(shape)
    is_near = np.hypot(x - shape[1] / 2, y - shape[0] / 2) < min(shape) / 3
    return warp_light_field(
        np.where(is_near, near_mm, far_mm),
        np.where(is_near, 0.5, 0.3),
        np.where(is_near, 0.7, -0.6),
    )


def disc_image(shape=(120, 160), seed=0):
    """Depth, amplitude and true depth through the open aperture."""
    field = disc_field(shape)
    return (*tof.measure(tof.mix_phasors(field), np.random.default_rng(seed)), field.truth_mm)


def save_npz(path, depth_mm, amplitude=None):
    height, width = depth_mm.shape[-2:]
    extra = {} if amplitude is None else {"amplitude": amplitude}
    np.savez(
        path,
        depth_mm=depth_mm,
        intrinsics=[width, width, width / 2 - 0.5, height / 2 - 0.5],
        **extra,
    )
    return path


def signed_counts(xy_mm, depth_mm, amplitude):
    """H x W x 4 ABCY16s."""
    xyz = np.rint(np.dstack([*xy_mm, depth_mm]) * 4).astype(np.int16)
    xyz[depth_mm <= 0] = -32768
    return np.dstack([xyz.view(np.uint16), amplitude.astype(np.uint16)])


def through_lens(depth_mm, amplitude, lens, centre_z_mm=-12.0):
    """As a Helios reports a depth image: z from the housing, and x and y rounded to counts."""
    depth_mm = np.rint(depth_mm * 4) / 4
    return signed_counts(
        lens.rays(*depth_mm.shape[::-1], centre_z_mm).xy_mm(depth_mm), depth_mm, amplitude
    )


def write_benchmark_scene(folder):
    folder.mkdir()
    (folder / "parameters.cfg").write_text(
        "[intrinsics]\nfocal_length_mm = 100\nsensor_size_mm = 35\n[extrinsics]\nbaseline_mm = "
        "50\nfocus_distance_m = 4\n"
    )
    cv2.imwrite(
        str(folder / "gt_disp_lowres.pfm"),
        (disc_field((100, 100)).truth_mm < 700).astype(np.float32),
    )
    cv2.imwrite(str(folder / "input_Cam040.png"), np.full((100, 100, 3), 200, np.uint8))
