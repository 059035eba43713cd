"""A robot's other nodes in plain rclpy, confined to this machine."""

import array
import configparser
import contextlib
import dataclasses
import itertools
import shlex
import signal
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from masktof_cam import MaskTofWarning, open_source
from masktof_cam.ros.node import run_node
from tests import box
from tests.box import AMPLITUDE, COUNTS, METRES, PINHOLE
from tests.helpers import ROOT, wait_until

pytestmark = pytest.mark.extras
LONGER = dataclasses.replace(PINHOLE, fx=90.0)


class Robot:
    """Sends whatever is in `sending` ten times a second, and keeps what it hears."""

    def __init__(self):
        import rclpy
        from rclpy.executors import SingleThreadedExecutor

        self.context = rclpy.Context()
        self.context.init(args=[])
        self.node = rclpy.create_node("robot", context=self.context)
        self._executor = SingleThreadedExecutor(context=self.context)
        self._executor.add_node(self.node)
        self.sending, self._publishers, self.has_clock = {}, {}, True
        self.on_giving_up = bool
        self.lock, self._stop = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._keep_sending, daemon=True)
        self._thread.start()

    def _keep_sending(self):
        for tick in itertools.count(1):
            if self._stop.wait(0.1):
                return
            if tick == 1200:  # only ends a test that would otherwise hang
                self.on_giving_up()
            with self.lock:
                for topic, message in self.sending.items():
                    stamp = divmod(tick * 10**8 * self.has_clock, 10**9)
                    message.header.stamp.sec, message.header.stamp.nanosec = stamp
                    self._publishers[topic].publish(message)
                for _ in range(8):
                    self._executor.spin_once(0)

    def send(self, messages, is_reliable=True):
        from rclpy.qos import qos_profile_sensor_data

        with self.lock:
            for topic, message in messages.items():
                if topic not in self._publishers:
                    quality = 10 if is_reliable else qos_profile_sensor_data
                    self._publishers[topic] = self.node.create_publisher(
                        type(message), topic, quality
                    )
            self.sending.update(messages)

    def go_quiet(self):
        with self.lock:
            while self._publishers:
                self.node.destroy_publisher(self._publishers.popitem()[1])
            self.sending.clear()

    def listen(self, topic, kind, quality):
        heard = []
        with self.lock:
            self.node.create_subscription(kind, topic, heard.append, quality)
        return heard

    def close(self):
        self._stop.set()
        self._thread.join()
        self._executor.shutdown()
        self.node.destroy_node()
        self.context.try_shutdown()


@pytest.fixture
def robot(loopback):
    with contextlib.closing(Robot()) as robot:
        yield robot


def image(pixels, frame_id="tof"):
    from sensor_msgs.msg import Image

    message = Image(
        height=len(pixels), width=80 * len(pixels) // 60, data=array.array("B", pixels.tobytes())
    )
    message.encoding = "32FC1" if pixels.dtype.kind == "f" else "16UC1"
    message.step, message.header.frame_id = message.width * pixels.itemsize, frame_id
    return message


def camera_info(lens, frame_id="tof", size=box.SIZE):
    from sensor_msgs.msg import CameraInfo

    matrix = [lens.fx, 0.0, lens.cx, 0.0, lens.fy, lens.cy, 0.0, 0.0, 1.0]
    message = CameraInfo(width=size[0], height=size[1], k=matrix)
    message.header.frame_id = frame_id
    return message


def first(frames, condition):
    return next(filter(condition, itertools.islice(frames, 300)))


def test_it_waits_for_its_own_lens_and_takes_no_other_cameras(robot):
    robot.send({"/tof/rear_depth": image(COUNTS, "rear"), "/tof/rear_ir": image(AMPLITUDE, "rear")})
    robot.send(
        {"/tof/camera_info": camera_info(LONGER, "front"), "/tof/ir": image(COUNTS, "front")}
    )
    late = threading.Timer(
        6, robot.send, [{"/calibration/camera_info": camera_info(PINHOLE, "rear")}]
    )
    late.start()
    with pytest.warns(MaskTofWarning, match="Waiting up to 60 s"), open_source(
        "ros:/tof/rear_depth", timeout_s=60
    ) as source:
        assert source.info.intrinsics == PINHOLE
        assert np.array_equal(first(source, lambda f: f.amplitude is not None).amplitude, AMPLITUDE)


def test_it_follows_changes_and_outlives_empty_images_and_a_new_qos(robot):
    robot.send({"/depth": image(COUNTS), "/camera_info": camera_info(PINHOLE)})
    with open_source("ros:/depth") as source:
        robot.on_giving_up = source.interrupt
        frames, half = iter(source), LONGER.scaled(0.5, 0.5)
        assert next(frames).changed_stream is None
        robot.send({"/camera_info": camera_info(LONGER)})
        assert first(frames, lambda f: f.changed_stream).changed_stream.intrinsics == LONGER
        robot.send({"/depth": image(COUNTS[:0])})
        smaller = {
            "/depth": image(COUNTS[::2, ::2]),
            "/camera_info": camera_info(half, size=(40, 30)),
        }
        threading.Timer(1, robot.send, [smaller]).start()
        with pytest.warns(MaskTofWarning, match="is empty"):
            frame = first(frames, lambda f: f.depth_mm.shape == (30, 40))
        assert frame.changed_stream.intrinsics == half and frame.missed_before
        robot.go_quiet()
        robot.send(
            {"/depth": image(COUNTS + 1), "/camera_info": camera_info(PINHOLE)}, is_reliable=False
        )
        frame = first(frames, lambda f: f.depth_mm.shape == COUNTS.shape)
        assert frame.changed_stream is None and np.array_equal(frame.depth_mm, COUNTS + 1)


def test_a_launch_files_arguments_and_both_kinds_of_subscriber(robot, spawn):
    from rclpy.qos import qos_profile_sensor_data
    from sensor_msgs.msg import Image, PointCloud2

    depth_m, robot.has_clock = METRES.copy(), False
    depth_m[0, 30:32] = -np.inf, np.inf
    robot.send({"/driver/z": image(depth_m), "/driver/camera_info": camera_info(PINHOLE)})
    depths = robot.listen("/cart/masktof/refined/depth/image", Image, 10)
    points = robot.listen("/obstacles", PointCloud2, qos_profile_sensor_data)
    remappings = (
        "__node:=cleaner",
        "__ns:=/cart",
        "depth:=/driver/z",
        "masktof/refined/points:=/obstacles",
    )
    words = [word for each in remappings for word in ("-r", each)]
    live = spawn(
        "live",
        "--source",
        "ros:depth",
        "--ros-args",
        *words,
        "-p",
        "use_sim_time:=true",
        "--",
        "--ros",
    )
    wait_until(lambda: (depths and points) or live.poll() is not None)
    nodes = set(robot.node.get_node_names_and_namespaces())
    live.send_signal(signal.SIGINT)
    output = live.communicate(timeout=60)[0]
    assert live.returncode == 0 and nodes == {("robot", "/"), ("cleaner", "/cart")}, output
    found_m = np.frombuffer(depths[0].data, "<f4").reshape(METRES.shape)
    assert found_m[0, 30:32].tolist() == [-np.inf, np.inf] and box.flying(1000 * found_m[1:]) < 5
    assert {(m.header.stamp.sec, m.header.stamp.nanosec) for m in (*depths, *points)} == {(0, 0)}


def test_a_node_does_not_take_its_own_output_for_its_lens(robot, spawn):
    from sensor_msgs.msg import PointCloud2

    robot.send({"/tof/depth/image_raw": image(COUNTS)})
    points = robot.listen("/tof/points", PointCloud2, 10)
    live = spawn("live", "--source", "ros:/tof/depth/image_raw", "--ros", "--ros-prefix", "/tof")
    assert "No CameraInfo has come" in live.stdout.readline()
    robot.send({"/tof/camera_info": camera_info(LONGER)})
    wait_until(lambda: points or live.poll() is not None)
    x, _, z, _ = np.frombuffer(points[0].data, "<f4")[:4]
    assert x / z == pytest.approx(-40 / 90)


def test_arguments_that_ros_refuses_are_a_usage_error(loopback, spawn):
    live = spawn("live", "--source", "sim", "--ros", "--ros-args", "-r", "no rule")
    assert "did not take its arguments" in live.communicate(timeout=60)[0] and live.returncode == 2


def set_parameter(robot, name, value):
    """On the node of the default name. Gives the reason if it is refused, or else None."""
    from rcl_interfaces.srv import SetParameters
    from rclpy.parameter import Parameter

    with robot.lock:
        client = robot.node.create_client(SetParameters, "/masktof_cam/set_parameters")
    request = SetParameters.Request(parameters=[Parameter(name, value=value).to_parameter_msg()])
    wait_until(client.service_is_ready)
    with robot.lock:
        answer = client.call_async(request)
    wait_until(answer.done)
    (result,) = answer.result().results
    return None if result.successful else result.reason


def test_parameters_set_the_options_and_some_change_while_it_runs(robot, spawn, tmp_path):
    from sensor_msgs.msg import Image

    noisy_m = METRES + np.random.default_rng(0).normal(0, 0.002, METRES.shape).astype("f4")
    middle_mm = 1000 * float(np.nanmin(METRES) + np.nanmax(METRES)) / 2
    robot.send({"/depth": image(noisy_m), "/camera_info": camera_info(PINHOLE)})
    depths = robot.listen("/mine/depth/image", Image, 10)
    (tmp_path / "p.yaml").write_text(
        "masktof_cam:\n  ros__parameters:\n    source: ros:/depth\n    ros: true\n"
        "    smoothing: 0\n    max_depth_mm: 0\n    invalid_mm: [1, 2]\n"
    )
    live = spawn("live", "--ros-args", "--params-file", "p.yaml", "-p", "ros_prefix:=mine")

    def newest_m():
        return np.frombuffer(depths[-1].data, "<f4").reshape(METRES.shape)

    def share_unchanged():
        return np.mean(np.abs(newest_m() - noisy_m) < 1e-5)

    wait_until(lambda: depths or live.poll() is not None)
    assert depths, live.stdout.read()
    assert share_unchanged() > 0.8 and np.nanmax(newest_m()) > middle_mm / 1000
    assert set_parameter(robot, "smoothing", 1) is None
    wait_until(lambda: share_unchanged() < 0.2)
    assert set_parameter(robot, "max_depth_mm", middle_mm) is None
    wait_until(lambda: np.nanmax(newest_m()) <= middle_mm / 1000)
    assert "from 0 to 1" in set_parameter(robot, "smoothing", 2.0)
    assert "from 0 to 1" in set_parameter(robot, "min_confidence", 90)
    assert "must be a number" in set_parameter(robot, "min_depth_mm", "near")
    assert "must be below" in set_parameter(robot, "min_depth_mm", 2 * middle_mm)
    assert "undeclared" in set_parameter(robot, "model", "open")
    assert live.poll() is None


@pytest.mark.parametrize(
    "parameter, cause",
    [("smothing:=0.5", "Did you mean smoothing?"), ("smoothing:=7", "not in the range")],
)
def test_a_wrong_parameter_is_refused(loopback, spawn, parameter, cause):
    live = spawn("live", "--source", "sim", "--ros", "--ros-args", "-p", parameter)
    assert cause in live.communicate(timeout=60)[0] and live.returncode == 2


def test_a_flag_that_beats_a_parameter_and_a_file_for_another_node_are_named(loopback, run):
    flags = "live", "--source", "sim", "--ros", "--frames", 1, "--model", "none", "--ros-args"
    assert "The flag is taken" in run(*flags, "-p", "frames:=2")
    Path("p.yaml").write_text("other:\n  ros__parameters:\n    smoothing: 0.5\n")
    assert "whose name is /masktof_cam" in run(*flags, "--params-file", "p.yaml")


def test_foxy_is_told_that_it_cannot_remap(loopback, monkeypatch):
    foxy_node = SimpleNamespace(destroy_node=bool)  # with no `resolve_topic_name`
    monkeypatch.setattr("rclpy.create_node", lambda *_, **__: foxy_node)
    with pytest.warns(MaskTofWarning, match="needs ROS 2 Galactic"), run_node(
        ["--ros-args", "-r", "depth:=/z"]
    ):
        pass


@pytest.mark.parametrize("source", ["ros:/depth", "sim"])
def test_diagnostics_give_the_rate_and_warn_of_a_silent_camera(robot, spawn, source):
    from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus

    robot.send({"/depth": image(COUNTS), "/camera_info": camera_info(PINHOLE)})
    heard = robot.listen("/diagnostics", DiagnosticArray, 10)
    spawn("live", "--source", source, "--ros", "--model", "none")

    def newest():
        return {each.key: float(each.value) for each in heard[-1].status[0].values}

    wait_until(lambda: heard and heard[-1].status[0].level == DiagnosticStatus.OK)
    wait_until(lambda: newest()["frames_per_s"] > 0 and newest().get("latency_p99_ms", 0) > 0)
    assert heard[-1].status[0].name == "masktof_cam: frames" and "dropped_by_camera" in newest()
    if source != "sim":
        robot.go_quiet()
        wait_until(lambda: "silent" in heard[-1].status[0].message)
        assert heard[-1].status[0].level == DiagnosticStatus.WARN and not newest()["frames_per_s"]


def test_the_systemd_units_command_runs_and_ends_cleanly(robot, spawn):
    from sensor_msgs.msg import PointCloud2

    unit = configparser.ConfigParser(interpolation=None, strict=False)
    unit.read(ROOT / "examples/ros/masktof-cam.service")
    words = shlex.split(shlex.split(unit["Service"]["ExecStart"])[-1].partition("/masktof-cam ")[2])
    words[words.index("--params-file") + 1] = ROOT / "examples/ros/masktof-cam.yaml"
    robot.send({"/camera/depth/image_raw": image(COUNTS), "/camera_info": camera_info(PINHOLE)})
    points = robot.listen("/masktof/refined/points", PointCloud2, 10)
    live = spawn(*words)
    wait_until(lambda: points or live.poll() is not None)
    live.terminate()
    assert "frames done" in live.communicate(timeout=60)[0] and live.returncode == 0
    assert unit["Service"]["Restart"] == "always"
