import itertools
import json
import time
from pathlib import Path

import numpy as np

from masktof_cam import open_source
from masktof_cam.formats.ply import read_vertices
from masktof_cam.sinks.cloud import xyz_fields

ROOT = Path(__file__).parents[1]


def read_all(spec, count=None, **options):
    """The stream's description and its frames."""
    with open_source(spec, **options) as source:
        return source.info, list(itertools.islice(source, count))


def clouds(folder):
    return [read_vertices(path)[0] for path in sorted(Path(folder).glob("*.ply"))]


def xyz(vertices):
    return np.stack([vertices[axis] for axis in "xyz"], axis=1)


def xyz_mm(frame, stream):
    return np.stack([field.values() for field in xyz_fields(frame, stream, 1)])


def wait_until(condition, patience_s=90):
    """The patience only ends a test that would otherwise hang."""
    deadline_s = time.monotonic() + patience_s
    while not condition():
        assert time.monotonic() < deadline_s, "the condition never came true"
        time.sleep(0.02)


def wait_for_size(path, size_bytes):
    wait_until(lambda: path.exists() and path.stat().st_size > size_bytes)


def printed_json(output):
    """Among any warnings."""
    return json.JSONDecoder().raw_decode(output[output.index("{") :])[0]
