"""A ROS 2 node of our own, which leaves signals and any other node in the process alone."""

from __future__ import annotations

import contextlib
import contextvars
import importlib
import itertools
import os
import threading
from pathlib import Path
from typing import Any, ContextManager, Iterator, Sequence

from masktof_cam.errors import MaskTofError, UsageError, first_line, warn

NODE_NAME = "masktof_cam"
_PROFILE = Path(__file__).with_name("fastdds_profile.xml")
_DISTRIBUTIONS_BEFORE_FAST_DDS_3 = ("foxy", "galactic", "humble", "iron", "jazzy")
_PROFILE_VARIABLES = ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE")
_node_of_run: contextvars.ContextVar[Any] = contextvars.ContextVar("node", default=None)
_node_numbers = itertools.count()


def import_ros(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:
        raise MaskTofError(
            f"This needs ROS 2, but {module} did not import ({first_line(error)}). Source its "
            "setup.bash, and use a venv made with `--system-site-packages` from its Python."
        ) from error


def message_class(type_name: str) -> Any:
    package, _, name = type_name.split("/")
    return getattr(import_ros(f"{package}.msg"), name)


@contextlib.contextmanager
def new_node(arguments: Sequence[str], name: str, **settings: Any) -> Iterator[Any]:
    rclpy = import_ros("rclpy")
    if not any(name in os.environ for name in _PROFILE_VARIABLES):
        is_older = os.environ.get("ROS_DISTRO") in _DISTRIBUTIONS_BEFORE_FAST_DDS_3
        os.environ[_PROFILE_VARIABLES[is_older]] = str(_PROFILE)
    context = rclpy.Context()
    try:
        try:
            context.init(args=["masktof-cam", *arguments])
            node = rclpy.create_node(name, context=context, **settings)
        except Exception as error:  # its errors share no base class
            if arguments:
                raise UsageError(
                    f"ROS 2 did not take its arguments: `{first_line(error)}`"
                ) from error
            raise MaskTofError(f"ROS 2 did not start: {first_line(error)}") from error
        try:
            yield node
        finally:
            node.destroy_node()
    finally:
        if context.ok():
            context.try_shutdown()


@contextlib.contextmanager
def run_node(arguments: Sequence[str]) -> Iterator[Any]:
    """One node for all of a run's sources and sinks, as a launch file expects."""
    with new_node(arguments, NODE_NAME) as node:
        rules = [rule for flag, rule in zip(arguments, arguments[1:]) if flag in ("-r", "--remap")]
        if not hasattr(node, "resolve_topic_name") and any("__" not in rule for rule in rules):
            warn(
                "Remapping an input needs ROS 2 Galactic or later. Name the real topics with "
                "--source ros:TOPIC, --camera-info-topic and --amplitude-topic."
            )
        token = _node_of_run.set(node)
        try:
            yield node
        finally:
            _node_of_run.reset(token)


def shared_node() -> ContextManager[Any]:
    """The run's, or else a new one. A program may have several of those, so each is numbered."""
    if (node := _node_of_run.get()) is not None:
        return contextlib.nullcontext(node)
    name = f"{NODE_NAME}_{os.getpid()}_{next(_node_numbers)}"
    return new_node((), name, start_parameter_services=False)


@contextlib.contextmanager
def spinning(node: Any) -> Iterator[None]:
    """Serves a node's timers and services, where no ROS source does."""
    executor = import_ros("rclpy.executors").SingleThreadedExecutor(context=node.context)
    executor.add_node(node)
    stop = threading.Event()

    def spin() -> None:
        while not stop.is_set():
            executor.spin_once(0.1)

    thread = threading.Thread(target=spin, name="ros", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        executor.shutdown()


def resolved(node: Any, topic: str, remaps: bool = True) -> str:
    """A name in full, after the node's namespace and its remappings."""
    try:
        if hasattr(node, "resolve_topic_name"):
            return str(node.resolve_topic_name(topic, only_expand=not remaps))
        expand = import_ros("rclpy.expand_topic_name").expand_topic_name  # Foxy lacks the above
        return str(expand(topic, node.get_name(), node.get_namespace()))
    except Exception as error:  # its errors share no base class
        raise UsageError(f"{topic!r} is not a ROS topic name: {first_line(error)}") from error


def is_remapped(node: Any, topic: str) -> bool:
    return resolved(node, topic) != resolved(node, topic, remaps=False)
