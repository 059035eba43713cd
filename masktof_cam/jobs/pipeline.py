"""Threads, bounded queues and counters: source -> refiner -> sinks.

From a live source, a stage that falls behind skips frames and counts them, and recording comes
first. From anything else, or when `lossless`, stages wait for each other and nothing is skipped.
"""

from __future__ import annotations

import collections
import dataclasses
import threading
import time
from dataclasses import dataclass
from typing import Callable, Iterable, Iterator, NamedTuple

import numpy as np

from masktof_cam.frame import Frame
from masktof_cam.jobs.counters import Counters
from masktof_cam.refine.allocator import reuse_freed_memory
from masktof_cam.sources.base import Source

_RECORD_QUEUE = 32
_WRITE_QUEUE = 4
#: Short keeps a view fresh; long rides out a hiccup when the frames go to files.
_REFINE_QUEUE_FRESH, _REFINE_QUEUE_PATIENT = 2, 24
#: So many of a live run's first frames may queue, as the very first sets up what the rest reuse.
_STARTING_FRAMES = 12
_TICK_S = 0.1
#: A recorder that has caught up waits this long at most for a frame to be refined. On few cores,
#: compressing at the same time would delay the frame by a third.
_HEAD_START_S = 0.025


class _Item(NamedTuple):
    frame: Frame
    arrived_s: float


class _Queue:
    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._items: collections.deque[_Item] = collections.deque()
        self._changed = threading.Condition()
        self._is_closed = False

    def __len__(self) -> int:
        return len(self._items)

    def put(self, item: _Item, wait: bool, may_grow: bool = False) -> int:
        """Returns how many older items made way for it."""
        with self._changed:
            while wait and len(self) >= self.capacity and not self._is_closed:
                self._changed.wait()
            self._items.append(item)
            excess = 0 if may_grow else max(0, len(self) - self.capacity)
            for _ in range(excess):
                self._items.popleft()
            self._changed.notify_all()
            return excess

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()

    def __iter__(self) -> Iterator[_Item]:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._items or self._is_closed)
                if not self._items:
                    return
                item = self._items.popleft()
                self._changed.notify_all()
            yield item


@dataclass(frozen=True)
class Stages:
    record: Callable[[Frame], None] | None = None  # gets raw frames
    refine: Callable[[Frame], Frame] | None = None
    write: Callable[[Frame], None] | None = None  # gets refined frames
    show: Callable[[Frame, Frame], None] | None = None  # gets both; must return at once
    publish: Callable[[Frame], None] | None = None  # gets refined frames, the freshest first
    watch: Callable[[Frame], None] | None = None  # gets raw frames; must return at once


class Pipeline:
    def __init__(
        self,
        source: Source,
        stages: Stages,
        frames: Iterable[Frame] | None = None,
        lossless: bool = False,
        counters: Counters | None = None,
    ) -> None:
        """`frames` is a selection of the source's frames; by default, all of them.

        It adds to `counters`, if they are those of an earlier run.
        """
        reuse_freed_memory()
        self._source, self._stages = source, stages
        self._frames = source if frames is None else frames
        self._waits = lossless or not source.info.is_live
        is_patient = (
            not self._waits and stages.write is not None and not (stages.show or stages.publish)
        )
        self._to_record = _Queue(_WRITE_QUEUE if self._waits else _RECORD_QUEUE)
        self._to_refine = _Queue(_REFINE_QUEUE_PATIENT if is_patient else _REFINE_QUEUE_FRESH)
        self._to_write = _Queue(_WRITE_QUEUE)
        self._ending, self._is_refined = threading.Event(), threading.Event()
        self._failures: list[BaseException] = []
        self._to_publish = _Queue(_REFINE_QUEUE_FRESH)
        self.counters = counters or Counters()
        if stages.publish is not None:
            self.counters.dropped.setdefault("publish", 0)

    def run(
        self, stop: threading.Event | None = None, on_tick: Callable[[Counters], None] | None = None
    ) -> Counters:
        """Until the frames end or `stop` is set; what is queued is then finished.

        A failure in any stage ends the run in the same way, and is raised here.
        """
        jobs = {
            self._acquire: (self._to_record, self._to_refine),
            self._record: (self._to_record,),
            self._refine: (self._to_refine, self._to_write, self._to_publish),
            self._publish: (self._to_publish,),
            self._write: (self._to_write,),
        }
        threads = [
            threading.Thread(target=self._guarded, args=job, name=job[0].__name__, daemon=True)
            for job in jobs.items()
        ]
        started_s = time.perf_counter() - self.counters.elapsed_s
        for thread in threads:
            thread.start()
        try:
            for thread in threads:
                while thread.is_alive():
                    thread.join(_TICK_S)
                    self.counters.elapsed_s = time.perf_counter() - started_s
                    if stop is not None and stop.is_set():
                        self._end()
                    if on_tick is not None:
                        on_tick(self.counters)
        finally:
            self._end()
            threads[1].join()  # even after a second Ctrl-C, the recording gets its frames
            self.counters.elapsed_s = time.perf_counter() - started_s
        if self._failures:
            raise self._failures[0]
        return self.counters

    def _end(self) -> None:
        self._ending.set()
        self._source.interrupt()

    def _guarded(self, job: Callable[[], None], queues: tuple[_Queue, ...]) -> None:
        try:
            job()
        except BaseException as error:  # raised again by `run`
            self._failures.append(error)
            self._end()
        finally:
            for queue in queues:
                queue.close()

    def _acquire(self) -> None:
        stages, counters, unrecorded = self._stages, self.counters, 0
        for number, frame in enumerate(self._frames):
            if self._ending.is_set():
                return
            # A live frame is stamped on arrival, so time spent waiting in the source counts too.
            age_s = (
                max(0, time.time_ns() - frame.logged_ns) / 1e9 if self._source.info.is_live else 0
            )
            item = _Item(frame, time.perf_counter() - age_s)
            counters.note_received(frame)
            if stages.watch is not None:
                stages.watch(frame)
            self._is_refined.clear()
            backlog = 0 if self._waits else len(self._to_record)
            if backlog >= self._to_record.capacity:
                counters.dropped["record"] += 1
                unrecorded += 1 + frame.missed_before
            elif stages.record is not None:
                with_gap = dataclasses.replace(
                    frame, missed_before=frame.missed_before + unrecorded
                )
                self._to_record.put(item._replace(frame=with_gap), wait=True)
                unrecorded = 0
            if stages.refine or stages.write or stages.show or stages.publish:
                leave_room = backlog > self._to_record.capacity // 2
                is_starting = number < _STARTING_FRAMES
                counters.dropped["refine"] += (
                    1 if leave_room else self._to_refine.put(item, self._waits, is_starting)
                )

    def _record(self) -> None:
        for item in self._to_record:
            assert self._stages.record is not None
            if self._stages.refine and not (self._waits or self._to_record):
                self._is_refined.wait(_HEAD_START_S)
            self._stages.record(item.frame)
            self.counters.recorded += 1
            self.counters.points_recorded += int(np.count_nonzero(item.frame.valid))

    def _refine(self) -> None:
        stages = self._stages
        for raw, arrived_s in self._to_refine:
            refined = raw if stages.refine is None else stages.refine(raw)
            self._is_refined.set()
            if stages.show is not None:
                stages.show(raw, refined)
            if stages.publish is not None:
                self.counters.dropped["publish"] += self._to_publish.put(
                    _Item(refined, arrived_s), self._waits
                )
            if stages.write is None and stages.publish is None:
                self.counters.note_finished(time.perf_counter() - arrived_s)
                self.counters.points_finished += int(np.count_nonzero(refined.valid))
            elif stages.write is not None:
                # With nothing to keep fresh, the longer queue before this stage takes the strain.
                wait = self._waits or not (stages.show or stages.publish)
                self.counters.dropped["write"] += self._to_write.put(
                    _Item(refined, arrived_s), wait
                )
            self.counters.note_refined(refined)  # last, so that no output waits for statistics

    def _write(self) -> None:
        for frame, arrived_s in self._to_write:
            assert self._stages.write is not None
            self._stages.write(frame)
            self.counters.note_finished(time.perf_counter() - arrived_s)

    def _publish(self) -> None:
        for frame, arrived_s in self._to_publish:
            assert self._stages.publish is not None
            self._stages.publish(frame)
            if self._stages.write is None:
                self.counters.note_finished(time.perf_counter() - arrived_s)
