"""The other end of a ROS 2 benchmark: a driver's topics, and a subscriber to the refined cloud.

Run as: python -m masktof_cam.evaluation.ros_peer SECONDS
"""

from __future__ import annotations

import dataclasses
import itertools
import json
import sys
import time
from typing import Any

import numpy as np

from masktof_cam.ros import decoding, recording
from masktof_cam.ros import messages as ros
from masktof_cam.ros.node import import_ros, message_class, shared_node
from masktof_cam.sinks.ros_frames import DEFAULT_PREFIX
from masktof_cam.sources.opener import open_source

NAMESPACE = "/masktof_bench"
DEPTH_TOPIC = f"{NAMESPACE}/depth/image"
_TOPICS = (recording.CAMERA_INFO, recording.AMPLITUDE, recording.DEPTH)
_FPS, _PATIENCE_S, _SETTLING_S = 30, 60, 1.0


def run(seconds: float) -> dict[str, Any]:
    with open_source("sim:frames=4") as source:
        stream, frames = source.info, itertools.cycle(list(source))
    quality, arrivals_ns = import_ros("rclpy.qos").qos_profile_sensor_data, {}

    def receive(data: bytes) -> None:
        arrivals_ns[decoding.decode_stamp_ns(data)] = time.time_ns()

    with shared_node() as node:
        executor = import_ros("rclpy.executors").SingleThreadedExecutor(context=node.context)
        executor.add_node(node)
        cloud = message_class(ros.POINT_CLOUD)
        node.create_subscription(cloud, f"{DEFAULT_PREFIX}/points", receive, quality, raw=True)
        publishers = {
            topic: node.create_publisher(
                message_class(recording.TYPE_OF_TOPIC[topic]),
                topic.replace("/masktof", NAMESPACE),
                quality,
            )
            for topic in _TOPICS
        }
        due_s = time.monotonic()

        def send_for(duration_s: float, until_heard: bool = False) -> list[int]:
            nonlocal due_s
            sent_ns: list[int] = []
            while len(sent_ns) < duration_s * _FPS and not (until_heard and arrivals_ns):
                sent_ns.append(time.time_ns())
                frame = dataclasses.replace(next(frames), timestamp_ns=sent_ns[-1])
                messages = dict(recording.frame_messages(frame, stream))
                for topic, publisher in publishers.items():
                    publisher.publish(messages[topic])
                due_s += 1 / _FPS
                while (left_s := due_s - time.monotonic()) > 0:
                    executor.spin_once(left_s)
            return sent_ns

        send_for(_PATIENCE_S, until_heard=True)
        send_for(_SETTLING_S)
        started_s, sent_ns = time.monotonic(), send_for(seconds)
        elapsed_s = time.monotonic() - started_s
        send_for(_SETTLING_S)
    latencies_ms = [(arrivals_ns[ns] - ns) / 1e6 for ns in sent_ns if ns in arrivals_ns]
    p50, p99 = np.percentile(latencies_ms or [0], [50, 99]).round(1).tolist()
    return {
        "sent": len(sent_ns),
        "received": len(latencies_ms),
        "fps": round(len(latencies_ms) / elapsed_s, 1),
        "latency_p50_ms": p50,
        "latency_p99_ms": p99,
    }


if __name__ == "__main__":
    print(json.dumps(run(float(sys.argv[1]))))
