"""What the head guarantees, with weights that no training would give."""

import cv2
import numpy as np
import pytest
import torch

from masktof_cam import Frame
from masktof_cam.evaluation import protocol
from masktof_cam.evaluation.capture_metrics import settled_points
from masktof_cam.formats.model_files import load_model
from masktof_cam.model.architectures import ARCHITECTURES
from masktof_cam.model.export import export_onnx
from masktof_cam.model.finishing import MAX_NUDGE_SHARE
from masktof_cam.model.net import RefiningNet
from masktof_cam.refine.self_check import edges_frame

FRAME = Frame(*edges_frame((64, 96), np.random.default_rng(2)))
IMAGES = [torch.from_numpy(image)[None, None] for image in (FRAME.depth_mm, FRAME.amplitude)]


def wild_net(arch, spread, move_bias=0.0):
    torch.manual_seed(int(spread * 10))
    net = RefiningNet(ARCHITECTURES[arch]).eval().requires_grad_(False)
    net.head_weight.normal_(std=spread)
    net.head_weight[:4] *= move_bias == 0
    net.head_bias[0] = move_bias
    return net


def around(image, steps):
    padded, (height, width) = np.pad(image, 5), image.shape
    return np.stack([padded[5 + r : 5 + r + height, 5 + c : 5 + c + width] for r, c in steps])


@pytest.mark.parametrize("arch, spread", [("fast", 0.1), ("fast", 1e3), ("quality", 3)])
def test_every_result_lies_within_the_nudge_of_a_smoothed_measured_neighbour(
    arch, spread, tmp_path
):
    net, valid = wild_net(arch, spread), FRAME.valid
    export_onnx(net, tmp_path / "m.onnx", architecture=arch, mask=None, made_by="", overwrite=False)
    smooth_mm = net(*IMAGES).proposal.smooth_mm[0, 0].numpy()
    # Smoothing only averages measured points nearby, and never reaches across an edge.
    window = np.ones((2 * sum(net.architecture.smoothing_px) + 1,) * 2, np.uint8)
    nearest_mm = cv2.erode(np.where(valid, FRAME.depth_mm, np.float32(1e9)), window)
    assert (smooth_mm > nearest_mm - 0.01)[valid].all() and not smooth_mm[~valid].any()
    assert (smooth_mm < cv2.dilate(FRAME.depth_mm, window) + 0.01).all()
    assert (np.abs(smooth_mm - FRAME.depth_mm) <= 0.1 * FRAME.depth_mm).all()
    donors_mm = around(
        smooth_mm, [(0, 0), *(step for ring in net.architecture.rings for step in ring.steps)]
    )
    for compile in (True, False):
        refined = protocol.refine(FRAME, load_model(tmp_path / "m.onnx"), compile=compile)
        is_close = np.abs(refined.depth_mm - donors_mm) <= (MAX_NUDGE_SHARE + 1e-4) * donors_mm
        assert is_close.any(0).all() and np.array_equal(refined.valid, valid)
        assert np.mean(~is_close[0]) > 0.02


@pytest.mark.parametrize("arch", ARCHITECTURES)
def test_a_settled_point_never_goes_far(arch):
    refined_mm = wild_net(arch, 30, move_bias=9)(*IMAGES, smoothing=torch.tensor(1.0))[0][
        0, 0
    ].numpy()
    has_gone, is_settled = np.abs(refined_mm - FRAME.depth_mm) > 300, settled_points(FRAME.depth_mm)
    assert has_gone.mean() > 0.03 and is_settled.mean() > 0.05 and not (has_gone & is_settled).any()


@pytest.mark.parametrize("arch", ARCHITECTURES)
def test_smoothing_cannot_print_stripes_on_an_even_slope(arch):
    net, (rows, columns) = wild_net(arch, 1, move_bias=-9), np.indices(FRAME.depth_mm.shape)
    slope_mm = torch.from_numpy(np.float32(900 + 3.7 * rows - 1.3 * columns))[None, None]
    refined_mm = net(slope_mm, IMAGES[1], smoothing=torch.tensor(1.0))[0]
    assert (refined_mm - slope_mm).abs().max() < 1e-3


@pytest.mark.parametrize("arch", ARCHITECTURES)
def test_a_stray_that_is_left_is_doubted_however_sure_the_net_is(arch):
    net = wild_net(arch, 0, move_bias=-9)
    net.head_bias[net.head_names.index("right")] = 9
    depth_mm = torch.full((1, 1, 32, 32), 2000.0)
    depth_mm[..., 5, 5], depth_mm[..., 16:, :], depth_mm[..., 24, 24] = 5000, 0, 1500
    confidence = net(depth_mm, depth_mm, smoothing=torch.tensor(1.0))[1][0, 0]
    # A point among holes has nothing to disagree with.
    assert torch.nonzero((confidence < 0.5) & (depth_mm[0, 0] > 0)).tolist() == [[5, 5]]


@pytest.mark.parametrize("arch", ARCHITECTURES)
def test_no_point_of_low_relief_moves_however_keen_the_net_is(arch):
    depth_mm = torch.full((1, 1, 32, 32), 2000.0)
    depth_mm[..., 8:10] += 36
    depth_mm[..., 24:26] += 44
    refined_mm = wild_net(arch, 30, move_bias=9)(depth_mm, depth_mm, smoothing=torch.tensor(0.0))[0]
    has_moved = refined_mm != depth_mm
    assert not has_moved[..., :16].any() and has_moved[..., 16:].any()
