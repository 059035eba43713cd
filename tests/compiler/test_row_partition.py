import numpy as np
import pytest

from masktof_cam.compiler.codegen.machine_code import host_targets
from masktof_cam.compiler.graph.lowering import OPERATORS
from masktof_cam.compiler.plan.layout import Layout
from masktof_cam.compiler.runtime.cpu import CpuProgram
from masktof_cam.compiler.runtime.row_partition import RowPartition
from tests.compiler import graphs


def settled(costs):
    partition = RowPartition(480, len(costs))
    for _ in range(100):
        partition.balance([len(band) * cost for band, cost in zip(partition.bands, costs)])
        assert [row for band in partition.bands for row in band] == list(range(480))
    return [len(band) for band in partition.bands]


@pytest.mark.parametrize("costs", [[1], [1, 1], [1, 2], [2, 1, 1, 2, 2, 2]])
def test_slower_cores_get_fewer_rows_until_all_finish_together(costs):
    times = np.multiply(settled(costs), costs)
    assert times.max() <= 1.12 * 480 / np.sum(1 / np.array(costs))


def test_a_core_that_stalls_keeps_a_band_to_come_back_to():
    assert settled([1000, 1]) == [40, 440]


def test_where_the_seams_lie_does_not_change_the_result(monkeypatch):
    real_balance, seen = RowPartition.balance, set()

    def skewed(partition, _):
        seen.add(partition.bands[-1])
        real_balance(partition, [3, 1, 1][: len(partition.bands)])

    monkeypatch.setattr(RowPartition, "balance", skewed)
    model, shape = graphs.of_many_operators(OPERATORS, 0), (201, 70)
    program = CpuProgram(graphs.lowered(model), Layout(640), host_targets()[0])
    runner = program.runner(shape, {}, threads=3)
    for seed in range(6):
        inputs = graphs.inputs_for(shape, seed)
        alone = program.runner(shape, {}, threads=1).run(inputs).outputs
        assert np.array_equal(runner.run(inputs).outputs, alone)
    assert len(seen) > 6
