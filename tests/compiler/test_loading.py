import subprocess
import sys

import pytest

from tests.helpers import ROOT

#: Leaves room for the constants only above a gap of 8 GB, and for the code only below it.
_IN_SCATTERED_MEMORY = """
import mmap
import llvmlite.binding as llvm
from masktof_cam import Refiner, StreamInfo

kept, add = [], llvm.ExecutionEngine.add_object_file

def scatter_and_add(engine, code):
    pages = [mmap.mmap(-1, mmap.PAGESIZE) for _ in range(200)]
    kept.extend([*pages, mmap.mmap(-1, 8 << 30, mmap.MAP_PRIVATE, prot=0)])
    kept.extend(mmap.mmap(-1, 2 * mmap.PAGESIZE) for _ in range(20000))
    for page in pages[::2]:
        page.close()
    add(engine, code)

llvm.ExecutionEngine.add_object_file = scatter_and_add
print(Refiner(StreamInfo("camera", 64, 64), "open-fast").is_compiled, bool(kept))
"""


@pytest.mark.slow
def test_code_loads_in_a_process_whose_free_memory_is_far_apart():
    command = [sys.executable, "-c", _IN_SCATTERED_MEMORY]
    assert subprocess.check_output(command, cwd=ROOT, text=True).split() == ["True", "True"]
