"""Writes a net as ONNX that onnxruntime 1.11 and TensorRT 8.2 can load."""

from __future__ import annotations

import dataclasses
import io
import warnings
from pathlib import Path
from typing import cast

import numpy as np
import onnx
import torch
from onnx import numpy_helper
from onnx.reference import ReferenceEvaluator
from torch.utils.flop_counter import FlopCounterMode

from masktof_cam.formats.model_files import FORMAT_VERSION, METADATA_KEY, SMOOTHING_NAME, ModelInfo
from masktof_cam.formats.onnx_dialect import IR_VERSION, OPSET
from masktof_cam.formats.output import atomic_file
from masktof_cam.model.net import RefiningNet
from masktof_cam.optics.mask import Mask

_TRACE_PX = 64


def _fold_constants(graph: onnx.GraphProto) -> None:
    """TensorRT takes a convolution's weights only as initializers, not as the result of a node."""
    known = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
    kept = []
    for node in graph.node:
        inputs = [name for name in node.input if name]
        if all(name in known for name in inputs):
            evaluator = ReferenceEvaluator(node, opsets={"": OPSET})
            known.update(
                zip(
                    node.output,
                    cast(list, evaluator.run(None, {name: known[name] for name in inputs})),
                )
            )
        else:
            kept.append(node)
    used = dict.fromkeys(name for node in kept for name in node.input if name in known)
    tensors = [numpy_helper.from_array(np.asarray(known[name]), name) for name in used]
    graph.CopyFrom(onnx.helper.make_graph(kept, graph.name, graph.input, graph.output, tensors))


def _merge_repeats(graph: onnx.GraphProto) -> None:
    """Tracing repeats constants and whole operators, and ONNX Runtime would run each copy."""
    first_names: dict[object, str] = {}
    renamed: dict[str, str] = {}
    for tensor in graph.initializer:
        content = tensor.data_type, tuple(tensor.dims), tensor.raw_data
        renamed[tensor.name] = first_names.setdefault(content, tensor.name)
    for node in graph.node:
        node.input[:] = [renamed.get(name, name) for name in node.input]
        work = node.op_type, tuple(node.input), str(node.attribute), len(node.output)
        for place, name in enumerate(node.output):
            renamed[name] = first_names.setdefault((work, place), name)
    kept = [node for node in graph.node if renamed[node.output[0]] == node.output[0]]
    tensors = [tensor for tensor in graph.initializer if renamed[tensor.name] == tensor.name]
    graph.CopyFrom(onnx.helper.make_graph(kept, graph.name, graph.input, graph.output, tensors))


class _SmoothingLast(torch.nn.Module):
    """Traces the smoothing as an input, so that it keeps its name and is not folded away."""

    def __init__(self, net: RefiningNet) -> None:
        super().__init__()
        self.net = net

    def forward(self, *inputs: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        prediction = self.net(*inputs[:-1], smoothing=inputs[-1])
        return prediction.refined_mm, prediction.confidence


def export_onnx(
    net: torch.nn.Module,
    path: Path,
    *,
    architecture: str,
    mask: Mask | None,
    made_by: str,
    overwrite: bool,
    takes_any_mask: bool = False,
    glass_logits: np.ndarray | None = None,
) -> None:
    """Any other net than ours is one of the paper's: depth and a mosaic in, depth out."""
    net = net.cpu().eval()
    is_paper = not isinstance(net, RefiningNet)
    info = ModelInfo(
        architecture,
        mask,
        neighbourhood=None,
        gflop_at_vga=0,
        parameters=sum(parameter.numel() for parameter in net.parameters()),
        made_by=made_by,
        glass_logits=glass_logits,
        aperture_terms=net.architecture.aperture_terms if isinstance(net, RefiningNet) else 0,
        takes_any_mask=takes_any_mask,
        format_version=1 if is_paper else FORMAT_VERSION,
    )
    # Planes, the side in traced pixels, and the prefix of the axes' names.
    layouts = {
        "mosaic": (1, 9 * _TRACE_PX, "cell_"),
        "throughput": (4, _TRACE_PX // 2, "block_"),
        "apertures": (4 * info.aperture_terms, _TRACE_PX // 2, "block_"),
    }
    (input_names, outputs), inputs, axes = info.interface, {}, {}
    for name in (*input_names, *outputs):
        planes, side, prefix = layouts.get(name, (1, _TRACE_PX, ""))
        axes[name] = {2: prefix + "rows", 3: prefix + "columns"}
        if name in input_names:
            inputs[name] = torch.ones(1, planes, side, side)
    module: torch.nn.Module = net
    if isinstance(net, RefiningNet):
        module, inputs[SMOOTHING_NAME] = _SmoothingLast(net).eval(), torch.tensor(1.0)
    with torch.no_grad(), FlopCounterMode(display=False) as counter:
        module(*inputs.values())
    gflop = round(counter.get_total_flops() * 640 * 480 / _TRACE_PX**2 / 1e9, 3)
    traced = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # this exporter is deprecated, but the new one starts at 18
        torch.onnx.export(
            module,
            tuple(inputs.values()),
            traced,  # type: ignore[arg-type]
            input_names=list(inputs),
            output_names=outputs,
            dynamic_axes=axes,
            opset_version=OPSET,
            dynamo=False,
        )
    info = dataclasses.replace(info, gflop_at_vga=gflop)
    model = onnx.load_from_string(traced.getvalue())
    _fold_constants(model.graph)
    _merge_repeats(model.graph)
    if not is_paper:
        model.graph.input.pop()
        model.graph.initializer.append(
            numpy_helper.from_array(np.ones((), np.float32), SMOOTHING_NAME)
        )
    model.ir_version = IR_VERSION
    onnx.helper.set_model_props(model, {METADATA_KEY: info.to_json()})
    onnx.checker.check_model(model)
    with atomic_file(path, overwrite) as stream:
        stream.write(model.SerializeToString())
