"""A pass over a frame's pixels, shared among threads."""

import os
import subprocess
import sys
import threading

import pytest

from masktof_cam.compiler.runtime import parallel
from masktof_cam.compiler.runtime.parallel import in_parallel, pixel_parts


@pytest.mark.parametrize(
    ("pixels", "cores", "count"), [(0, 4, 1), (76_800, 4, 1), (307_201, 2, 2), (10**6, 64, 4)]
)
def test_the_parts_hold_each_pixel_once(pixels, cores, count, monkeypatch):
    monkeypatch.setattr(parallel, "core_count", lambda: cores)
    parts = pixel_parts(pixels)
    assert len(parts) == count
    assert [pixel for part in parts for pixel in part] == list(range(pixels))


def test_the_calls_run_at_the_same_time():
    both = threading.Barrier(2, timeout=30)
    assert sorted(in_parallel([both.wait, both.wait])) == [0, 1]


def test_busy_helpers_hold_up_nobody():
    release = threading.Event()
    for _ in range(parallel.MOST_PARTS):
        parallel._helpers(os.getpid()).submit(release.wait, 30)
    try:
        assert in_parallel([threading.get_ident] * 3) == [threading.get_ident()] * 3
    finally:
        release.set()


def test_it_works_after_a_fork_and_while_python_exits():
    script = """
import atexit, os, threading
from masktof_cam.compiler.runtime.parallel import in_parallel
def meet():
    both = threading.Barrier(2, timeout=30)
    print(sorted(in_parallel([both.wait, both.wait])), flush=True)
meet()
if os.fork() == 0:
    meet()
    os._exit(0)
os.wait()
atexit.register(lambda: print(in_parallel([int, str, list])))
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=90)
    assert printed.splitlines() == ["[0, 1]", "[0, 1]", "[0, '', []]"]
