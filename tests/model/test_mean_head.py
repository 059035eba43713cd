"""What the mean head guarantees, with weights that no training would give."""

import cv2
import numpy as np
import pytest
import torch

from masktof_cam import Frame
from masktof_cam.evaluation import protocol
from masktof_cam.evaluation.capture_metrics import settled_points
from masktof_cam.formats.model_files import load_mask, load_model
from masktof_cam.model import weighted_mean
from masktof_cam.model.architectures import MASKED_ARCHITECTURES
from masktof_cam.model.export import export_onnx
from masktof_cam.model.finishing import MAX_NUDGE_SHARE
from masktof_cam.model.net import RefiningNet
from masktof_cam.refine.self_check import edges_frame

FRAME = Frame(*edges_frame((64, 96), np.random.default_rng(2)))


def test_the_gradient_of_a_mean_is_that_of_its_forward_pass():
    torch.manual_seed(0)
    planes = list(torch.randn(7, 2, 1, 9, 11, dtype=torch.float64))
    planes[1], planes[3] = planes[1].abs(), -planes[3].abs()
    weighing = weighted_mean.Weighing(*(plane.requires_grad_() for plane in planes))
    steps, weights = [(0, 1), (1, -2), (4, 0)], torch.randn_like(planes[0])
    ours, torchs = (
        torch.autograd.grad((mean_mm * weights).sum(), planes)
        for mean_mm in (
            weighted_mean.weighted_mean(weighing, steps),
            weighted_mean._mean_and_total(weighing, steps)[0],
        )
    )
    torch.testing.assert_close(ours, torchs)


@pytest.mark.parametrize("spread, compile", [(0.1, True), (1e3, False)])
def test_every_result_lies_between_measured_points_nearby(spread, compile, tmp_path):
    torch.manual_seed(0)
    net = RefiningNet(MASKED_ARCHITECTURES["quality"]).requires_grad_(False)
    net.head_weight.normal_(std=spread)
    path, valid = tmp_path / "m.onnx", FRAME.valid
    export_onnx(net, path, architecture="quality", mask=load_mask(), made_by="", overwrite=False)
    refined = protocol.refine(FRAME, load_model(path), compile=compile)
    window, slack = np.ones((13, 13), np.uint8), MAX_NUDGE_SHARE + 1e-3
    nearest_mm = cv2.erode(np.where(valid, FRAME.depth_mm, np.float32(1e9)), window)
    assert np.array_equal(refined.valid, valid) and np.isfinite(refined.confidence).all()
    assert (refined.depth_mm > nearest_mm * (1 - slack))[valid].all()
    assert (refined.depth_mm <= cv2.dilate(FRAME.depth_mm, window) * (1 + slack)).all()
    has_gone = np.abs(refined.correction_mm) > 300
    assert has_gone.mean() > 0.02 and not (has_gone & settled_points(FRAME.depth_mm)).any()
