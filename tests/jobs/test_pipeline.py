import threading

import numpy as np
import pytest

from masktof_cam import Frame, Source, StreamInfo
from masktof_cam.jobs.pipeline import Pipeline, Stages
from tests.helpers import wait_until


class Burst(Source):
    """Delivers its frames at once, and sets `is_done` afterwards."""

    def __init__(self, count, is_live=True, after_each=lambda index: None):
        self.info = StreamInfo("burst", 2, 2, is_live=is_live)
        self._count, self._after_each, self.is_done = count, after_each, threading.Event()

    def __iter__(self):
        for index in range(self._count):
            yield Frame(np.ones((2, 2), np.float32), index=index, missed_before=int(index == 5))
            self._after_each(index)
        self.is_done.set()


def stuck_until(event, seen):
    def stage(frame):
        assert event.wait(60)
        seen.append(frame)
        return frame

    return stage


@pytest.mark.parametrize("is_live, lossless", [(False, False), (True, True)])
def test_stored_frames_and_exports_wait_rather_than_drop(is_live, lossless):
    recorded, written = [], []
    stages = Stages(recorded.append, lambda frame: frame, written.append)
    counters = Pipeline(Burst(500, is_live), stages, lossless=lossless).run()
    assert [f.index for f in recorded] == [f.index for f in written] == list(range(500))
    assert counters.dropped == {"camera": 1, "record": 0, "refine": 0, "write": 0}


@pytest.mark.slow
@pytest.mark.parametrize("slow", ["refine", "write"])
def test_a_slow_stage_skips_to_the_newest_frame_and_costs_the_recording_nothing(slow):
    recorded, shown, seen = [], [], []

    def keep_pace(index):
        wait_until(lambda: len(recorded) > index and (slow == "refine" or len(shown) > index))

    source = Burst(60, after_each=keep_pace)
    stage = {slow: stuck_until(source.is_done, seen)}
    counters = Pipeline(
        source, Stages(recorded.append, show=lambda _, frame: shown.append(frame), **stage)
    ).run()
    assert len(recorded) == 60 and shown[-1].index == seen[-1].index == 59
    assert len(seen) <= 5 and counters.dropped[slow] == 60 - len(seen) == 60 - counters.finished


def test_a_stuck_disk_is_bounded_counted_and_marked_in_the_recording():
    recorded, disk_is_back = [], threading.Event()

    def free_the_disk(index):
        if index == 99:
            disk_is_back.set()
            wait_until(lambda: len(recorded) >= 32)

    stages = Stages(stuck_until(disk_is_back, recorded), lambda frame: frame)
    counters = Pipeline(Burst(101, after_each=free_the_disk), stages).run()
    assert len(recorded) <= 34 and counters.dropped["record"] == 101 - len(recorded)
    assert sum(frame.missed_before for frame in recorded) == counters.dropped["record"] + 1
    assert counters.finished + counters.dropped["refine"] == 101


@pytest.mark.parametrize("failing", ["record", "refine", "write", "source"])
def test_a_failure_in_any_thread_ends_the_run_with_its_cause(failing):
    def fail_at_ten(index):
        if index == 10:
            raise OSError(f"{failing} broke")

    recorded = []
    stages = {"record": recorded.append, "refine": lambda frame: frame, "write": lambda frame: None}
    if failing in stages:
        stages[failing] = lambda frame: fail_at_ten(frame.index) or frame
    source = Burst(10**9, False, fail_at_ten if failing == "source" else lambda index: None)
    threads_before, pipeline = set(threading.enumerate()), Pipeline(source, Stages(**stages))
    with pytest.raises(OSError, match=f"{failing} broke"):
        pipeline.run()
    assert failing == "record" or len(recorded) == pipeline.counters.received
    assert set(threading.enumerate()) <= threads_before


@pytest.mark.parametrize("output", ["write", "publish"])
def test_an_output_does_not_wait_for_the_statistics(output):
    has_frame, counted = threading.Event(), []
    pipeline = Pipeline(Burst(1), Stages(**{output: lambda frame: has_frame.set()}))
    pipeline.counters.note_refined = stuck_until(has_frame, counted)
    assert pipeline.run().finished == len(counted) == 1


def test_a_recorder_that_has_caught_up_lets_the_frame_be_refined_first(monkeypatch):
    monkeypatch.setattr("masktof_cam.jobs.pipeline._HEAD_START_S", 60)
    steps, has_recorded = [], threading.Event()

    def refine(frame):
        has_recorded.wait(0.1)  # which a recorder that did not wait would cut short
        steps.append(("refined", frame.index))
        return frame

    def record(frame):
        steps.append(("recorded", frame.index))
        has_recorded.set()

    def keep_pace(index):
        wait_until(lambda: len(steps) == 2 * (index + 1))
        has_recorded.clear()

    Pipeline(Burst(3, after_each=keep_pace), Stages(record, refine)).run()
    assert steps == [(step, index) for index in range(3) for step in ("refined", "recorded")]


def test_a_slow_first_frame_costs_no_other():
    source, seen = Burst(12), []
    counters = Pipeline(source, Stages(refine=stuck_until(source.is_done, seen))).run()
    assert [frame.index for frame in seen] == list(range(12)) and not counters.dropped["refine"]
