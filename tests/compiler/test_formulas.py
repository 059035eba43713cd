import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from masktof_cam.compiler.graph.formulas import Plane, formula_graph
from masktof_cam.errors import MaskTofError
from masktof_cam.formats.model_files import import_onnxruntime
from masktof_cam.refine import formula_runner as runners

SHAPE = 37, 53


def windows(image, side, step=1):
    reach = side // 2 * step
    return sliding_window_view(np.pad(image, reach), [2 * reach + 1] * 2)[..., ::step, ::step]


CASES = {
    "arithmetic": (
        lambda x: (abs(x - 0.5) * 2 / (x + 1)).only(~(x > 0.8) & (x > 0.1) | (x < 0.02)),
        lambda x: abs(x - 0.5) * 2 / (x + 1) * ((x <= 0.8) & (x > 0.1) | (x < 0.02)),
    ),
    "a number over it": (lambda x: 3 / (x + 1), lambda x: 3 / (x + 1)),
    "count": (
        lambda x: (x > 0.5).as_number().window_sum(5, 3),
        lambda x: windows(x > 0.5, 5, 3).sum((2, 3)),
    ),
    "maximum": (lambda x: x.window_maximum(3), lambda x: windows(x, 3).max((2, 3))),
    "median": (Plane.median_3x3, lambda x: np.median(windows(x, 3), (2, 3))),
    "medians": (Plane.median_of_medians_5x5, lambda x: np.median(np.median(windows(x, 5), 2), 2)),
    "sizes": (
        lambda x: x.halved().doubled(),
        lambda x: x[::2, ::2].repeat(2, 0).repeat(2, 1)[: len(x), : x.shape[1]],
    ),
}


def example():
    return {"x": np.random.default_rng(0).random(SHAPE, np.float32)}


def result_of(formula, may_compile):
    graph = formula_graph({"y": formula(Plane.named("x"))}).SerializeToString()
    return runners.formula_runner("it", graph, SHAPE, example, may_compile)(example())[0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("may_compile", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_a_formula_gives_what_numpy_does(case, may_compile):
    formula, in_numpy = CASES[case]
    assert np.allclose(result_of(formula, may_compile), in_numpy(example()["x"]), atol=1e-6)


def test_compiled_formulas_that_differ_from_onnx_runtime_are_not_used(monkeypatch):
    real_compile, wrong = runners.compile, formula_graph({"y": Plane.named("x") * 8})
    monkeypatch.setattr(runners, "compile", lambda _, *others: real_compile(wrong, *others))
    with pytest.warns(UserWarning, match="It cannot run compiled: it differs from ONNX Runtime"):
        assert np.allclose(result_of(lambda x: x * 7, True), example()["x"] * 7)


def test_running_out_of_memory_in_onnx_runtime_is_a_clear_error(monkeypatch):
    def refuse(*_):
        raise RuntimeError("Failed to allocate memory for requested buffer")

    monkeypatch.setattr(import_onnxruntime().InferenceSession, "run", refuse)
    with pytest.raises(MaskTofError, match="Out of memory while running it"):
        result_of(lambda x: x * 7, False)
