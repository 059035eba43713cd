"""The code for a TX2, as far as it can be tried without one: under qemu, and through ptxas."""

import subprocess

import pytest

from masktof_cam.compiler.graph.lowering import OPERATORS
from masktof_cam.compiler.plan.layout import Layout
from masktof_cam.compiler.runtime.cuda import CudaProgram
from masktof_cam.formats.model_files import SHIPPED_MODELS, load_model
from masktof_cam.refine import compiled
from masktof_cam.refine.mask_inputs import mask_input_channels
from masktof_cam.refine.self_check import check_against_onnxruntime
from tests.compiler import graphs
from tests.compiler.arm import run_under_qemu, tool

pytestmark = pytest.mark.slow


def shipped(name):
    model = load_model(name)
    return (
        model.path,
        mask_input_channels(model),
        compiled.lowered(model.path.read_bytes(), mask_input_channels(model)),
    )


@pytest.mark.parametrize("name", SHIPPED_MODELS)
def test_neon_code_gives_onnx_runtimes_result(name, tmp_path):
    path, mask_channels, graph = shipped(name)

    def run(depth_mm, amplitude, of_mask):
        images = {**compiled.given(depth_mm, amplitude), **of_mask}
        return run_under_qemu(graph, depth_mm.shape, images, tmp_path)[::2]

    assert check_against_onnxruntime(run, path.read_bytes(), path, mask_channels) > 0.999


@pytest.mark.parametrize("seed", range(3))
def test_neon_code_of_random_graphs(seed, tmp_path):
    model, inputs = graphs.of_many_operators(OPERATORS, seed), graphs.inputs_for((37, 53))
    outputs = run_under_qemu(graphs.lowered(model), (37, 53), inputs, tmp_path)
    graphs.assert_agrees(outputs, graphs.expected(model, inputs))


@pytest.mark.parametrize(
    "name, gpu_kind", [*((name, "sm_62") for name in SHIPPED_MODELS), ("open-fast", "sm_50")]
)
def test_ptxas_takes_the_kernels_without_spilling(name, gpu_kind, tmp_path):
    program = CudaProgram(shipped(name)[2], Layout(640), halves_activations=True)
    (tmp_path / "k.ptx").write_bytes(program.ptx)
    command = [tool("ptxas"), f"-arch={gpu_kind}", "-v", "k.ptx", "-o", "k.cubin"]
    report = subprocess.run(
        command, cwd=tmp_path, check=True, capture_output=True, text=True
    ).stderr
    assert report.count(" 0 bytes spill stores") == len(program.code.kernels) + 1 > 10


@pytest.mark.parametrize("name", ["open-fast", "fast"])
def test_a_small_net_has_its_weights_in_constant_memory_and_only_activations_in_16_bits(name):
    program = CudaProgram(shipped(name)[2], Layout(640), halves_activations=True)
    assert len(program.code.weights) < 200 and program.ptx.count(b"ld.const") > 5000
    assert min(node.channels for node in program.code.halves) > 3
    assert program.ptx.count(b"st.global.b16") == sum(n.channels for n in program.code.halves)
