"""A refiner inside someone else's program: its processes, and its home folder."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

from masktof_cam import Refiner
from tests.helpers import read_all

#: Each child refines with a refiner that has run, drops another, and leaves through Python's exit.
_PROGRAM = """
import multiprocessing, os, sys
import numpy as np
from masktof_cam import Refiner, open_source
from masktof_cam.refine import formula_runner, graph

def check(refiner, frame, wanted_mm):
    assert np.array_equal(refiner.refine(frame).depth_mm, wanted_mm)

if __name__ == "__main__":
    formula_runner.core_count = lambda: 3  # ONNX Runtime then has threads of its own
    with open_source("sim:frames=1") as source:
        frame = next(iter(source))
    settings = dict(model="open-fast", temporal=True, compile={compile})
    used, dropped = Refiner(source.info, **settings), Refiner(source.info, **settings)
    wanted_mm = used.refine(frame).depth_mm
    dropped.refine(frame)
    if os.fork() == 0:
        del dropped
        check(used, frame, wanted_mm)
        sys.exit()
    assert os.wait()[1] == 0
    spawning = multiprocessing.get_context("spawn")
    child = spawning.Process(target=check, args=(used, frame, wanted_mm))
    child.start()
    child.join()
    used.reset()
    check(used, frame, wanted_mm)
    sys.exit(child.exitcode)
"""


@pytest.mark.slow
@pytest.mark.parametrize("compile", [True, False])
def test_a_refiner_that_has_run_works_after_fork_and_spawn(compile, tmp_path):
    (tmp_path / "program.py").write_text(_PROGRAM.format(compile=compile))
    subprocess.run([sys.executable, tmp_path / "program.py"], check=True, timeout=200)


@pytest.mark.slow
def test_a_pickled_refiner_keeps_its_mask_and_smoothing():
    stream, (frame,) = read_all("sim:frames=1,mask=mixed")
    refiner = Refiner(stream, "fast", smoothing=0.3)
    copy = pickle.loads(pickle.dumps(refiner))
    assert (copy.provider, copy.stage_seconds) == ("cpu", (0, 0))
    assert np.array_equal(copy.refine(frame).depth_mm, refiner.refine(frame).depth_mm)


def test_a_run_leaves_only_our_cache_in_an_empty_home(spawn, npz, tmp_path):
    (home := tmp_path / "home").mkdir()
    own = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "ORT_")) and k != "CI"}
    command = spawn("export-ply", npz, "-o", "out", env={**own, "HOME": str(home)})
    assert command.communicate()[0] and command.returncode == 0
    folders = {path.parent.relative_to(home) for path in home.rglob("*") if path.is_file()}
    assert set(map(str, folders)) == {".cache/masktof-cam/compiled"}


@pytest.mark.slow
def test_the_users_own_choice_of_telemetry_stays():
    script = "import masktof_cam as m, os; m.refine_depth([[900]]); print(os.environ['{}'])"
    name = "ORT_DISABLE_TELEMETRY"
    printed = subprocess.check_output(
        [sys.executable, "-c", script.format(name)], env={**os.environ, name: "true"}, text=True
    )
    assert printed == "true\n"
