import json

import pytest

from masktof_cam.compiler.codegen import arithmetic
from masktof_cam.jobs import doctor


@pytest.mark.slow
def test_with_cameras_attached_it_runs_their_self_tests(run, attach_flex, attach_arena, tmp_path):
    attach_flex()
    attach_arena()
    report = run("doctor")
    for line in (
        "flex: 30 frames of 160x120",
        "arena:2233001: 30 frames",
        "cpu, compiled: runs a model, open-fast in",
        "cpu: runs a model",
        "cuda, compiled: no NVIDIA driver",
        "MB/s",
    ):
        assert line in report
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "release, status, version",
    [
        ("R32 (release), REVISION: 7.6", "ok", "32.7.6"),
        ("R32 (release), REVISION: 4.4", "warning", "32.4.4"),
    ],
)
def test_l4t_is_read(monkeypatch, tmp_path, release, status, version):
    monkeypatch.setattr(doctor, "TEGRA_RELEASE", tmp_path / "release")
    doctor.TEGRA_RELEASE.write_text(f"# {release}, GCID: 1, BOARD: t186ref")
    assert doctor.check_l4t()[::2] == (status, version)


@pytest.mark.slow
def test_each_problem_comes_with_its_remedy(run, monkeypatch, tmp_path, attach_arena):
    attach_arena()
    monkeypatch.setattr(doctor, "_installed_version", lambda package: "1.11.0")
    monkeypatch.setattr(doctor, "RECORDING_MB_PER_S", 1e9)
    monkeypatch.setattr(doctor, "RECEIVE_BUFFER_LIMIT", tmp_path / "rmem_max")
    doctor.RECEIVE_BUFFER_LIMIT.write_text("212992\n")
    report = run("doctor", status=1)
    for text in ("pip uninstall", "warning socket buffer", "sysctl", "warning disk", "SSD"):
        assert text in report


def test_a_route_that_does_not_start_is_reported_and_not_replaced(gpu, monkeypatch):
    gpu["has_device"] = 0
    monkeypatch.setattr(arithmetic, "_POWER_SERIES", [0, 2])
    found = {finding.subject: finding for finding in doctor.check_providers()}
    assert [found[name].status for name in ("cuda, compiled", "cpu, compiled", "cpu")] == [
        "warning",
        "warning",
        "ok",
    ]
    assert "NO_DEVICE" in found["cuda, compiled"].detail
    assert "differs from ONNX Runtime" in found["cpu, compiled"].detail


@pytest.mark.slow
def test_bench_reports_every_stage_and_leaves_nothing_behind(run, tmp_path):
    run(
        "bench",
        "--frames",
        3,
        "--no-peers",
        "--rounds",
        1,
        "--export-frames",
        3,
        "--live-seconds",
        0.2,
        "--json",
        "b.json",
    )
    report = json.loads((tmp_path / "b.json").read_text())
    assert list(report["stages"]) == [
        "buffer to points",
        "decode",
        "prepare",
        "net",
        "refine",
        "remove glare",
        "points",
        "write",
        "points and write, xyz only",
        "whole",
        "host work on a GPU's route",
    ]
    assert report["stages"].pop("prepare")["p99_ms"] == 0  # compiled code prepares its own inputs
    assert all(0 < timing["p50_ms"] <= timing["p99_ms"] for timing in report["stages"].values())
    assert report["export"][0]["peak_memory_mb"] > 20 and report["live"]["fps"] > 0
    assert report["compiled"] and report["start"]["first_run_s"] > 0
    assert list(report["routes"]["open"]) == ["cpu (compiled)", "cpu (ONNX Runtime)"]
    assert report["routes"]["open-fast"]["one core (C library)"]["ms"] > 0
    assert report["models"]["open"] == report["routes"]["open"]["cpu (compiled)"]
    assert report["routes"]["bilateral, then snap"]["cpu"]["times_paper"] > 0
    assert [path.name for path in tmp_path.iterdir()] == ["b.json"]


@pytest.mark.parametrize("least_khz, status", [(345600, "warning"), (2035200, "ok")])
def test_clocks_that_are_not_pinned_are_noticed(monkeypatch, tmp_path, least_khz, status):
    monkeypatch.setattr(doctor, "CPU_CLOCKS", tmp_path)
    for end, khz in (("min", least_khz), ("max", 2035200)):
        (tmp_path / f"scaling_{end}_freq").write_text(f"{khz}\n")
    finding = doctor.check_clocks()
    assert finding.status == status and ("jetson_clocks" in finding.remedy) == (status != "ok")
