"""Writes a net as ONNX that onnxruntime 1.11 and TensorRT 8.2 can load."""

from __future__ import annotations

import io
import warnings
from pathlib import Path

import numpy as np
import onnx
import torch
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from masktof_cam.formats.model_files import METADATA_KEY, ModelInfo
from masktof_cam.formats.output import atomic_file
from masktof_cam.optics.mask import Mask
from masktof_cam.training.net import APERTURE_PLANES, ChoosingNet
from masktof_cam.training.paper_net import PaperNet

OPSET = 13
IR_VERSION = 7
_TRACE_PX = 32


class _Deployed(nn.Module):
    def __init__(self, net: ChoosingNet) -> None:
        super().__init__()
        self.net = net

    def forward(self, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        proposals = self.net(*inputs)
        return proposals.chosen_mm(), torch.sigmoid(proposals.confidence_logit)


def export_onnx(
    net: ChoosingNet | PaperNet,
    path: Path,
    *,
    architecture: str,
    mask: Mask | None,
    made_by: str,
    overwrite: bool,
    glass_logits: np.ndarray | None = None,
) -> None:
    net = net.cpu().eval()
    graph: nn.Module
    if isinstance(net, ChoosingNet):
        graph, around, outputs = (
            _Deployed(net).eval(),
            net.neighbourhood,
            ["refined_mm", "confidence"],
        )
        planes = {"depths_mm": 4 + around.candidate_count, "contrast": 4}
        planes.update({"apertures": APERTURE_PLANES} if mask else {})
        inputs = {
            name: torch.ones(1, n, _TRACE_PX // 2, _TRACE_PX // 2) for name, n in planes.items()
        }
    else:
        graph, around, outputs = net, None, ["refined_mm"]
        sides = {"depth_mm": _TRACE_PX, "mosaic": 9 * _TRACE_PX}
        inputs = {name: torch.ones(1, 1, side, side) for name, side in sides.items()}
    with FlopCounterMode(display=False) as counter:
        graph(*inputs.values())
    axes = {name: {2: "rows", 3: "columns"} for name in (*inputs, *outputs) if name != "mosaic"}
    if "mosaic" in inputs:
        axes["mosaic"] = {2: "cell_rows", 3: "cell_columns"}
    traced = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # this exporter is deprecated, but the new one starts at 18
        torch.onnx.export(
            graph,
            tuple(inputs.values()),
            traced,  # type: ignore[arg-type]
            input_names=list(inputs),
            output_names=outputs,
            dynamic_axes=axes,
            opset_version=OPSET,
            dynamo=False,
        )
    info = ModelInfo(
        architecture,
        mask,
        around,
        gflop_at_vga=round(counter.get_total_flops() * 640 * 480 / _TRACE_PX**2 / 1e9, 3),
        parameters=sum(parameter.numel() for parameter in net.parameters()),
        made_by=made_by,
        glass_logits=glass_logits,
    )
    model = onnx.load_from_string(traced.getvalue())
    model.ir_version = IR_VERSION
    onnx.helper.set_model_props(model, {METADATA_KEY: info.to_json()})
    onnx.checker.check_model(model)
    with atomic_file(path, overwrite) as stream:
        stream.write(model.SerializeToString())
