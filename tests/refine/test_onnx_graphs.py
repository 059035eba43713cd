"""What the TX2 needs of the shipped graphs."""

import numpy as np
import pytest

from masktof_cam import Frame
from masktof_cam.evaluation import protocol
from masktof_cam.formats.model_files import SHIPPED_MODELS, load_model
from masktof_cam.simulation.sim_scenes import draw_scene

pytestmark = [pytest.mark.extras, pytest.mark.parametrize("name", SHIPPED_MODELS)]

IN_TENSORRT_8_2 = {
    *("Abs", "Add", "Clip", "Concat", "Constant", "Conv", "Div", "Identity", "Mul", "Reciprocal"),
    *("ReduceSum", "Relu", "Reshape", "Resize", "Sigmoid", "Split", "Sqrt", "Sub"),
}


def test_versions_and_operators_suit_the_tx2(name):
    import onnx

    model = onnx.load(load_model(name).path)
    assert model.ir_version == 7 and [entry.version for entry in model.opset_import] == [13]
    assert {node.op_type for node in model.graph.node} <= IN_TENSORRT_8_2


def save_half_precision_copy(source, destination):
    """Rounds every input, weight and intermediate to FP16.

    Converting the types would not do: on a CPU, onnxruntime then computes in FP32 anyway.
    """
    import onnx
    from onnx import TensorProto, helper

    model = onnx.shape_inference.infer_shapes(onnx.load(source))
    graph, nodes = model.graph, []
    floats = {
        v.name
        for v in (*graph.input, *graph.value_info)
        if v.type.tensor_type.elem_type == TensorProto.FLOAT
    }
    floats |= {tensor.name for tensor in graph.initializer if tensor.data_type == TensorProto.FLOAT}
    for node in graph.node:
        for slot, name in enumerate(node.input[:1] if node.op_type == "Resize" else node.input):
            if name in floats:
                half, rounded = (f"{name}/{len(nodes)}/{step}" for step in ("half", "rounded"))
                nodes.append(helper.make_node("Cast", [name], [half], to=TensorProto.FLOAT16))
                nodes.append(helper.make_node("Cast", [half], [rounded], to=TensorProto.FLOAT))
                node.input[slot] = rounded
        nodes.append(node)
    graph.CopyFrom(
        helper.make_graph(nodes, graph.name, graph.input, graph.output, graph.initializer)
    )
    onnx.save(model, destination)


def test_half_precision_changes_depth_at_6_m_by_under_half_a_millimetre(name, tmp_path):
    model = load_model(name)
    save_half_precision_copy(model.path, tmp_path / "half.onnx")
    near = protocol.expose(
        draw_scene("objects").light_field(np.s_[200:360, 160:480]), model.info.mask
    )
    frame = Frame(near.depth_mm + 5200, near.amplitude)
    full, half = (
        protocol.refine(frame, m).depth_mm for m in (model, load_model(tmp_path / "half.onnx"))
    )
    change_mm = float(np.abs(full - half).mean())
    print(f"{name}: mean change {change_mm:.3f} mm")
    assert 1e-4 < change_mm < 0.5
