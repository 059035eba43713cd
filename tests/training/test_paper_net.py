import json
import os
from pathlib import Path

import numpy as np
import pytest
import torch

from masktof_cam import Frame, MaskTofError
from masktof_cam.evaluation import protocol
from masktof_cam.formats.model_files import load_mask, load_model
from masktof_cam.simulation import tof
from masktof_cam.simulation.lightfield import LightField
from masktof_cam.training.checkpoints import Checkpoint
from masktof_cam.training.paper.net import PaperNet
from masktof_cam.training.paper.tofnet import TofNet, correlation_images
from masktof_cam.training.recipe import PAPER_NETS
from tests import scenes
from tests.helpers import clouds


def test_it_has_the_papers_size_and_names():
    net = PaperNet()
    assert sum(parameter.numel() for parameter in net.parameters()) == 18_115_427
    names = {
        "mask_conv1.conv.weight",
        "conv1.1.running_mean",
        "deconv4a.conv1.bn.bias",
        "conv1b.conv2.conv.weight",
    }
    assert names <= net.state_dict().keys()


def save_checkpoint(variant, logits, **arguments):
    """With batch-norm statistics that matter."""
    torch.manual_seed(0)
    net = PaperNet(variant).eval()
    for module in net.modules():
        if isinstance(module, torch.nn.BatchNorm2d):
            module.running_mean.normal_(0, 0.3)
            module.running_var.uniform_(0.3, 1.5)
            module.weight.data.uniform_(0.7, 1.5)
            module.bias.data.normal_(0.1, 0.2)
    state = {f"refinement.{key}": value for key, value in net.state_dict().items()}
    torch.save(
        {"epoch": 3, "state_dict": {**state, "amplitude_mask.mask": logits}}, "net_latest.pt"
    )
    if arguments:
        Path("args.json").write_text(json.dumps(arguments))
    return net


@pytest.mark.parametrize(
    "name, pad_px",
    [(None, 8), ("RefinementHalf", 4), ("RefinementBig", 8), ("RefinementGlobal", 0)],
)
def test_an_imported_checkpoint_runs_live_and_equals_torch(run, name, pad_px):
    logits = torch.randn(81, 2, 80, 80, generator=torch.Generator().manual_seed(1)) * 300
    arguments = {"refinement": name, "pad_x": pad_px, "pad_y": pad_px} if name else {}
    net = save_checkpoint(PAPER_NETS.get(name, "paper"), logits, **arguments)
    said = run("model", "import", "net_latest.pt", "-o", "paper.onnx")
    tile = logits[..., pad_px : 80 - pad_px, pad_px : 80 - pad_px]
    assert ("taken to be 8 px" in said) == (name is None)
    assert np.array_equal(
        np.load("paper.mask.npy").reshape(tile[:, 1].shape), tile.softmax(1)[:, 1] > 0.5
    )
    depth_mm = scenes.disc_image((64, 64))[0]
    flags = "--model", "paper.onnx", "--calibration", "aligned", "--units", "mm"
    run("live", "--source", scenes.save_npz("a.npz", depth_mm), *flags, "-o", "out")
    mosaic = torch.nn.functional.pixel_shuffle(tile[None, :, 1, :64, :64], 9)
    with torch.no_grad():
        expected, unmasked = (
            net(torch.from_numpy(depth_mm)[None, None], m).ravel() for m in (mosaic, mosaic * 0)
        )
    assert (
        np.abs(clouds("out")[0]["z"] - expected.numpy()).max()
        < 0.02
        < (expected - unmasked).abs().max()
    )


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ({"pad_x": 8}, "would be opaque"),
        ({"pad_x": 4}, "must be square"),
        ({"pad_y": "8"}, "not counts"),
        ({"refinement": "Tiny"}, "'Tiny'"),
        ({"refinement": "RefinementBig"}, "paper's network"),
    ],
)
def test_a_checkpoint_that_cannot_be_used_names_the_cause(run, arguments, cause):
    save_checkpoint("paper-half", torch.ones(81, 2, 80, 80), **arguments)
    assert cause in run("model", "import", "net_latest.pt", "-o", "a.onnx", status=1)


def test_a_grey_mask_is_kept_for_simulation_and_rounded_for_glass(run):
    logits = torch.randn(81, 2, 24, 24, generator=torch.Generator().manual_seed(1))
    save_checkpoint("paper-half", logits, pad_x=8)
    said = run("model", "import", "net_latest.pt", "-o", "a.onnx")
    grey = logits.softmax(1)[:, 1, 8:16, 8:16].reshape(9, 9, 8, 8).numpy()
    assert f"changes a cell by {np.minimum(grey, 1 - grey).mean():.3f}" in said
    kept, glass = load_mask("a.onnx"), load_mask("a.mask.npy")
    assert kept.identity == glass.identity and np.array_equal(glass.transmission, grey > 0.5)
    wall = LightField(np.float32([800]), np.float32([1]), np.zeros((81, 8, 8), int))
    amplitude = protocol.expose(wall, kept).amplitude
    assert amplitude == pytest.approx(grey.mean((0, 1)) * tof.GAIN_COUNTS / np.pi, rel=0.005)
    assert "The mask is grey" in run("mask", "export", "--mask", "a.onnx", "-o", "glass.npy")


def test_tofnet_reads_the_simulators_correlation_images():
    depth_mm = torch.linspace(100, 1400, 12).view(1, 1, 3, 4)
    phase = 4 * np.pi * tof.FREQUENCY_HZ * depth_mm / 299_792_458e3
    samples = torch.cat([900 * (0.5 + (phase + k * np.pi / 2).cos() / np.pi) for k in range(4)], 1)
    ours = correlation_images(depth_mm, torch.full_like(depth_mm, 900 / np.pi))
    assert torch.allclose(ours, samples - 450, atol=0.01)


def test_tofnet_trains_by_its_own_loss_and_its_model_equals_torch(run):
    flags = "--arch", "tofnet", "--mask", "disc:5", "--defocused-share", 1, "--batch", 2
    run("train", *flags, "--steps", 3, "--scenes", 2, "-o", "t.onnx")
    model, net = load_model("t.onnx"), TofNet().eval()
    Checkpoint.read(Path("t.checkpoint.pt")).load_into([net])
    frame = protocol.expose(scenes.disc_field((32, 48)), model.info.mask)
    images = (torch.from_numpy(image)[None, None] for image in (frame.depth_mm, frame.amplitude))
    expected_mm = net(*images)[0, 0].detach().numpy()
    assert protocol.refine(frame, model).depth_mm == pytest.approx(expected_mm, abs=0.02)
    assert "--loss tofnet" in model.info.made_by and np.ptp(expected_mm) > 0.5
    with pytest.raises(MaskTofError, match="needs the amplitude"):
        protocol.refine(Frame(frame.depth_mm), model)


class MakesAFolder:
    def __reduce__(self):
        return os.mkdir, ("ran",)


def test_pickled_code_and_other_nets_are_refused(run, tmp_path):
    torch.save({"state_dict": MakesAFolder()}, "code.pt")
    torch.save({"state_dict": {"amplitude_mask.mask": torch.zeros(81, 2, 80, 80)}}, "other.pt")
    assert "plain weights" in run("model", "import", "code.pt", "-o", "a.onnx", status=1)
    assert "paper's network" in run("model", "import", "other.pt", "-o", "a.onnx", status=1)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["code.pt", "other.pt"]
