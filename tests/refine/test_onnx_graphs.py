"""What the TX2 needs of the shipped graphs."""

import numpy as np
import pytest

from masktof_cam.formats.model_files import SHIPPED_MODELS, load_model
from tests.helpers import clouds

pytestmark = [pytest.mark.extras, pytest.mark.parametrize("name", SHIPPED_MODELS)]

#: Marked as supported in onnx-tensorrt's docs/operators.md, both for 8.0 and for 8.5.
#: Reciprocal, which torch writes for 1 / x, is not in 8.0.
IN_TENSORRT_8_2 = {
    *("Abs", "Add", "And", "Cast", "Clip", "Concat", "Conv", "ConvTranspose", "DepthToSpace"),
    *("Div", "Exp", "Greater", "Less", "Max", "MaxPool", "Min", "Mul", "Not", "Or", "Pad", "Relu"),
    *("Resize", "Sigmoid", "Slice", "Softsign", "Split", "Sqrt", "Sub", "Where"),
}


def test_versions_and_operators_suit_the_tx2(name):
    import onnx

    model = onnx.load(load_model(name).path)
    assert model.ir_version == 7 and [entry.version for entry in model.opset_import] == [13]
    assert {node.op_type for node in model.graph.node} <= IN_TENSORRT_8_2
    stored = {tensor.name for tensor in model.graph.initializer}
    for node in model.graph.node:
        if node.op_type in ("Conv", "ConvTranspose", "Pad", "Slice", "Clip", "Resize"):
            # Its parser needs these fixed.
            assert set(filter(None, node.input[1:])) <= stored, node.name


def test_the_interface_is_the_documented_one_in_single_precision(name):
    import onnx

    graph = onnx.load(load_model(name).path).graph
    assert [end.name for end in graph.input][:2] == ["depth_mm", "amplitude"]
    assert [end.name for end in graph.output] == ["refined_mm", "confidence"]
    assert {end.type.tensor_type.elem_type for end in (*graph.input, *graph.output)} == {
        onnx.TensorProto.FLOAT
    }
    assert {tensor.data_type for tensor in graph.initializer} <= {
        onnx.TensorProto.FLOAT,
        onnx.TensorProto.INT64,
    }


@pytest.mark.slow
def test_corrupt_weights_and_a_mismatched_graph_are_errors(name, run, npz):
    import onnx

    flags = ["--calibration", "aligned"] * bool(load_model(name).info.mask)
    model = onnx.load(load_model(name).path)
    for tensor in model.graph.initializer:
        if tensor.data_type == onnx.TensorProto.FLOAT and len(tensor.dims) == 4:
            tensor.raw_data = np.full(tensor.dims, np.nan, np.float32).tobytes()
    onnx.save(model, "nan.onnx")
    assert "not finite" in run(
        "export-ply", npz, "--model", "nan.onnx", *flags, "-o", "out", status=1
    )
    model.graph.output.pop()
    onnx.save(model, "other.onnx")
    said = run("export-ply", npz, "--model", "other.onnx", *flags, "-o", "out", status=1)
    assert "does not match its metadata" in said and "provider" not in said and not clouds("out")
