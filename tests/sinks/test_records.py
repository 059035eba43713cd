"""The compiled packer against NumPy's."""

import numpy as np
import pytest

from masktof_cam import MaskTofError
from masktof_cam.compiler.runtime import parallel
from masktof_cam.sinks import records
from masktof_cam.sinks.records import Field, packed


def fields_of(shape, rng):
    depth, slope = rng.normal(900, 500, (2, *shape)).astype(np.float32)
    depth.flat[::7] = np.nan
    palette = rng.integers(-(2**31), 2**31, 256, np.int32)
    return [
        Field(depth, 1e-3, -0.2, slope),
        Field(depth[::-1], -1e-3),
        Field(depth.astype(np.float64)),
        Field(rng.integers(0, 2**16, shape, np.uint16)),
        Field(depth, 0.2, -30, None, palette),
        Field(rng.integers(-(2**31), 2**31, shape, np.int32)),
        Field(rng.integers(0, 256, shape, np.uint8), 2),
    ]


@pytest.mark.parametrize("is_organised", [False, True])
@pytest.mark.parametrize("count", [3, 4, 5, 7])
@pytest.mark.parametrize("cores", [1, 4])
def test_compiled_records_are_numpys(cores, count, is_organised, monkeypatch):
    monkeypatch.setattr(parallel, "core_count", lambda: cores)
    monkeypatch.setattr(parallel, "_LEAST_PIXELS", 1)
    # The last part first, so that each part writes over the start of the next.
    monkeypatch.setattr(records, "in_parallel", lambda calls: [call() for call in calls[::-1]])
    rng = np.random.default_rng(count)
    cases = [
        (fields_of(shape, rng)[:count], rng.random(shape) < share, is_organised)
        for shape in ((1, 1), (1, 3), (2, 2), (5, 7), (16, 40))
        for share in (0, 0.1, 0.6, 1)
    ]
    with monkeypatch.context() as patch:
        patch.setattr(records, "_in_numpy", None)
        ours = [packed(*case) for case in cases]
    monkeypatch.setattr(records, "_packer", lambda *_: None)
    for found, case in zip(ours, cases):
        wanted = packed(*case)
        assert np.array_equal(found[:, :3].view("f4"), wanted[:, :3].view("f4"), equal_nan=True)
        assert np.array_equal(found[:, 3:], wanted[:, 3:])


def test_an_image_of_another_size_is_refused():
    with pytest.raises(MaskTofError, match=r"\(4, 4\) has an image or rays of \(4, 3\)"):
        packed([Field(np.ones((4, 3), np.float32))] * 3, np.ones((4, 4), bool), False)
