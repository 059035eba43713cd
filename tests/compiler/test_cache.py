from concurrent.futures import ThreadPoolExecutor

import pytest

from masktof_cam.compiler.codegen.cache import cached

CODE = bytes(range(256)) * 999


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "masktof-cam/compiled"


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-1], lambda b: b[:99] + b"?" + b[100:]]
)
def test_a_damaged_file_is_made_again(folder, damage):
    assert cached("source", lambda: CODE) == cached("source", pytest.fail) == CODE
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert cached("source", lambda: b"again") == cached("source", pytest.fail) == b"again"


def test_a_file_under_anothers_name_is_not_used(folder):
    cached("one", lambda: b"1")
    (first,) = folder.iterdir()
    cached("two", lambda: b"2")
    (second,) = set(folder.iterdir()) - {first}
    second.write_bytes(first.read_bytes())
    assert cached("two", lambda: b"2") == b"2"


def test_runs_at_once_all_get_whole_code_and_the_folder_stays_small(folder):
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda n: cached(str(n // 4), lambda: CODE), range(320)))
    for n in range(4):  # each run's unfinished file may have taken a place
        cached(f"last {n}", lambda: CODE)
    assert set(results) == {CODE} and len(list(folder.iterdir())) == 64


def test_a_folder_that_cannot_be_written_costs_only_time(folder):
    folder.parent.write_text("in the way")
    assert cached("source", lambda: CODE) == CODE
