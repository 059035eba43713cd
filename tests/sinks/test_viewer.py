import contextlib
import itertools
import json
import os
import re
import resource
import shutil
import signal
import socket
import threading
import time

import cv2
import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from masktof_cam import MaskTofError, StreamInfo
from masktof_cam.sinks.cloud import CloudOptions
from masktof_cam.sinks.viewer import Viewer
from tests.helpers import clouds, wait_until

OFFLINE = [
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
BACKGROUND = "button => getComputedStyle(button).backgroundColor"
SOFTWARE_GL = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]


@pytest.fixture
def port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture
def page():
    chromium = (
        os.environ.get("MASKTOF_CHROMIUM")
        or shutil.which("chromium")
        or shutil.which("google-chrome")
    )
    if not chromium and not os.environ.get("CI"):
        pytest.skip("no chromium on PATH, and MASKTOF_CHROMIUM is not set")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=OFFLINE + SOFTWARE_GL)
        page = browser.new_page(viewport={"width": 1100, "height": 900})
        page.route(re.compile(r"^https?://(?!127\.0\.0\.1:)"), lambda route: route.abort())
        page.set_default_timeout(90_000)
        expect.set_options(timeout=90_000)
        yield page
        browser.close()


def cloud_area(page, path):
    page.screenshot(path=path)
    return cv2.imread(str(path))[100:, :700].astype(int)


@pytest.mark.parametrize("source", ["sim:fps=3", "recording"])
def test_a_browser_switches_raw_to_refined_and_saves_a_frame(
    page, spawn, run, port, tmp_path, npz, source
):
    if source == "recording":
        run("capture", "--source", npz, "-o", source := "a.mcap")
    process = spawn("live", "--source", source, "--view", "--port", port, "--snapshots", "saved")
    before = "".join(itertools.takewhile(lambda line: "ssh -L" not in line, process.stdout))
    assert before.count(str(port)) == 1 and f"http://127.0.0.1:{port}" in before
    page.goto(f"http://127.0.0.1:{port}")
    expect(page.get_by_text(re.compile(r"latency p50 \d+ ms"))).to_be_visible()
    page.get_by_role("checkbox").check()
    shown = page.get_by_text(re.compile(r"\d+ points")).inner_text()
    assert int(re.search(r"(\d+) points", shown)[1]) > (19_000 if source == "a.mcap" else 300_000)
    canvas = page.locator("canvas").first.bounding_box()
    assert canvas["x"] + canvas["width"] <= page.get_by_role("checkbox").bounding_box()["x"]
    pictures = []
    for count, version in enumerate(("Raw", "Refined"), start=1):
        page.get_by_role("button", name=version, exact=True).click()
        expect(page.get_by_text(re.compile(rf"{version} frame \d+"))).to_be_visible()
        other = page.get_by_role("button", name="Raw" if count == 2 else "Refined", exact=True)
        active = page.get_by_role("button", name=version, exact=True)
        assert other.evaluate(BACKGROUND) != active.evaluate(BACKGROUND)
        expect(page.get_by_text(re.compile(r"^\d\.\d\d m$"))).to_have_count(3)  # the legend
        page.get_by_role("button", name="Save this frame").click()
        wait_until(lambda count=count: len(list(tmp_path.glob("saved/*.ply"))) == count)
        pictures.append(cloud_area(page, tmp_path / f"{version}.png"))
    raw, refined = clouds(tmp_path / "saved")
    assert not raw["scalar_correction_m"].any() and refined["scalar_correction_m"].any()
    assert np.allclose(
        refined["z"] - refined["scalar_correction_m"], raw["z"], atol=1e-6
    )  # paused on one frame
    assert (np.ptp(pictures[1], axis=2) > 60).mean() > 0.01  # a coloured cloud is really drawn
    assert (np.abs(pictures[0] - pictures[1]).max(axis=2) > 60).mean() > 5e-4
    page.close()
    process.send_signal(signal.SIGINT)
    output, _ = process.communicate(timeout=60)
    assert process.returncode == 0 and "Traceback" not in output and "eprecat" not in output


def test_the_server_is_loopback_only_and_refuses_to_share(port, tmp_path, monkeypatch):
    import asyncio

    from viser import _messages, _viser

    tunnels = []
    monkeypatch.setattr(_viser, "ViserTunnel", lambda *arguments: tunnels.append(arguments))
    with contextlib.closing(
        Viewer(StreamInfo("test", 8, 8), "127.0.0.1", port, tmp_path, CloudOptions())
    ) as viewer:
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.2", port), timeout=5)
        server = viewer._server
        request = server._websock_server._handle_incoming_message(0, _messages.ShareUrlRequest())
        asyncio.run_coroutine_threadsafe(request, server.get_event_loop()).result(30)
        server._thread_executor.shutdown(wait=True)
        assert not tunnels
        with pytest.raises(MaskTofError, match="`port`"):
            Viewer(StreamInfo("test", 8, 8), "127.0.0.1", port, tmp_path, CloudOptions())


def viewing(spawn, page, port, *flags, browser_port=None, **options):
    process = spawn("live", "--view", "--port", port, "--snapshots", "saved", *flags, **options)
    assert any("ssh -L" in line for line in process.stdout)
    page.goto(f"http://127.0.0.1:{browser_port or port}")
    return process


def shows(page, text):
    expect(page.get_by_text(re.compile(text))).to_be_visible()


def click(page, name):
    page.get_by_role("button", name=name).click()


@pytest.fixture
def film(tmp_path):
    """Seventy small frames, whose depth tells their number. A near patch widens the legend."""
    depth_mm = np.full((70, 24, 32), 3000, np.float32) + 10 * np.arange(70)[:, None, None]
    depth_mm[:, :8, :8] = 150
    np.savez(tmp_path / "a <b>.npz", depth_mm=depth_mm, intrinsics=[30, 30, 16, 12])
    return "a <b>.npz"


def saved_depth_m(page, tmp_path):
    shutil.rmtree(tmp_path / "saved", ignore_errors=True)
    click(page, "Save this frame")
    wait_until(lambda: clouds(tmp_path / "saved"))
    return clouds(tmp_path / "saved")[0]["z"]


def test_a_file_waits_plays_steps_ends_and_plays_again(page, spawn, port, tmp_path, film):
    flags = "--source", film, "--frames", 60, "--model", "none", "-o", "all", "--json", "run.json"
    process = spawn("live", "--view", "--port", port, "--snapshots", "saved", *flags)
    assert any("once a browser" in line for line in process.stdout)
    time.sleep(4)  # twice as long as the file
    assert not clouds(tmp_path / "all")
    page.goto(f"http://127.0.0.1:{port}")
    shows(page, "The file has ended")
    shows(page, "Raw frame 59,")
    expect(page).to_have_title(f"masktof-cam: {film}")
    assert not page.get_by_role("button", name="Refined").count()
    page.locator("input[value=depth]").first.click()
    expect(page.get_by_role("option")).to_have_text(["depth"])
    page.keyboard.press("Escape")
    shows(page, r"^0\.00 m$")
    for name, number in (("Back", 58), ("Back", 57), ("Forward", 58)):
        click(page, name)
        shows(page, f"Raw frame {number},")
    assert not page.get_by_text("The file has ended").count()
    page.get_by_role("slider").press("Home")
    shows(page, "Raw frame 0,")
    click(page, "Forward")
    shows(page, "Raw frame 1,")
    assert saved_depth_m(page, tmp_path).max() == pytest.approx(3.01)
    click(page, "Play from the start")
    shows(page, "The file has ended")
    assert process.poll() is None
    process.send_signal(signal.SIGINT)
    assert "Traceback" not in process.communicate(timeout=60)[0] and process.returncode == 0
    assert [round(100 * each["z"].max()) for each in clouds(tmp_path / "all")] == [*range(300, 360)]


def test_a_pause_does_not_count_in_the_rate(page, spawn, port, tmp_path):
    np.savez(tmp_path / "long.npz", depth_mm=np.full((9000, 4, 12), 900), intrinsics=[9, 9, 6, 2])
    flags = "--source", "long.npz", "--model", "none", "--json", "a.json"
    process = viewing(spawn, page, port, *flags)
    started_s = time.monotonic()
    shows(page, r"Raw frame \d+,")
    page.get_by_role("checkbox").check()
    click(page, "Back")
    paused_at_s = time.monotonic()
    page.wait_for_timeout(5000)
    resumed_at_s = time.monotonic()
    page.get_by_role("checkbox").uncheck()
    page.wait_for_timeout(300)
    process.send_signal(signal.SIGINT)
    process.communicate(timeout=60)
    playing_s = time.monotonic() - started_s - (resumed_at_s - paused_at_s)
    figures = json.loads((tmp_path / "a.json").read_text())
    assert figures["frames_in"] / figures["fps"] < playing_s + 2


def test_raw_keeps_the_limits_and_a_full_disk_leaves_no_file(page, spawn, port, tmp_path, npz):
    process = viewing(spawn, page, port, "--source", npz, "--max-depth-mm", 800)
    shows(page, "The file has ended")
    page.get_by_role("button", name="Raw", exact=True).click()
    shows(page, "Raw frame 2,")
    depth_m = saved_depth_m(page, tmp_path)
    assert 100 < len(depth_m) < 19_000 and depth_m.max() <= 0.8
    shows(page, f" {len(depth_m)} points")
    page.locator("input[value=depth]").first.click()
    page.get_by_role("option", name="amplitude").click()
    labels = page.get_by_text(re.compile(r" counts$"))
    expect(labels).to_have_count(3)
    low, middle, high = (float(text.split()[0]) for text in labels.all_inner_texts())
    assert low == 0 and middle == pytest.approx(high / 4, rel=1e-3)  # grey is its square root
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (1000, 1000))
    click(page, "Save this frame")
    expect(page.locator("textarea").first).to_have_value(re.compile("Not saved: .*too large"))
    assert len(list((tmp_path / "saved").iterdir())) == 1


@contextlib.contextmanager
def link_that_can_stall(port):
    """Gives its own port, and an event. While that is clear, nothing reaches the browser."""
    flows, listener = threading.Event(), socket.create_server(("127.0.0.1", 0))
    flows.set()

    def carry(source, target, may_stall):
        with contextlib.suppress(OSError), target:
            while data := source.recv(1 << 16):
                assert not may_stall or flows.wait(120)
                target.sendall(data)

    def accept():
        with contextlib.suppress(OSError):
            while browser := listener.accept()[0]:
                server = socket.create_connection(("127.0.0.1", port))
                for ends in ((browser, server, False), (server, browser, True)):
                    threading.Thread(target=carry, args=ends, daemon=True).start()

    threading.Thread(target=accept, daemon=True).start()
    with listener:
        yield listener.getsockname()[1], flows
        flows.set()


def test_over_a_slow_link_the_frame_on_screen_is_saved(page, spawn, port, tmp_path):
    np.savez(tmp_path / "long.npz", depth_mm=np.full((9000, 4, 12), 900), intrinsics=[9, 9, 6, 2])
    with link_that_can_stall(port) as (slow_port, flows):
        viewing(
            spawn, page, port, "--source", "long.npz", "--model", "none", browser_port=slow_port
        )
        shows(page, r"Raw frame \d+,")
        flows.clear()
        page.wait_for_timeout(2000)
        page.get_by_role("checkbox").check()
        caption = page.get_by_text(re.compile(r"Raw frame \d+,")).inner_text()
        saved_depth_m(page, tmp_path)
        number = int(re.search(r"frame (\d+)", caption)[1])
        assert os.listdir(tmp_path / "saved") == [f"snapshot_{number:06d}_raw.ply"]
        flows.set()
        expect(page.get_by_text(f"frame {number},")).to_have_count(0)  # the file had gone on
