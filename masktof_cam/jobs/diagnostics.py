"""Tells a robot how a live run is going, on ROS 2's /diagnostics."""

from __future__ import annotations

import copy
import time
from typing import Any

from masktof_cam.errors import MaskTofError, counted, warn
from masktof_cam.jobs.counters import Counters
from masktof_cam.ros.node import import_ros

_PERIOD_S, _SILENT_S = 1.0, 2.0


class Diagnostics:
    """Rate and latency are of the last period alone: a mean over months would hide a fault."""

    def __init__(self, node: Any, source: str, counters: Counters) -> None:
        self._node, self._source, self._counters = node, source, counters
        self._before = copy.deepcopy(counters)
        self._reported_s = self._heard_s = time.monotonic()
        try:
            self._messages = import_ros("diagnostic_msgs.msg")
        except MaskTofError:
            warn("Nothing is published on /diagnostics, as this ROS 2 lacks diagnostic_msgs.")
            return
        self._publisher = node.create_publisher(self._messages.DiagnosticArray, "/diagnostics", 10)
        # Under `use_sim_time`, the node's own clock may stand still.
        clocks = import_ros("rclpy.clock")
        steady = clocks.Clock(clock_type=clocks.ClockType.STEADY_TIME)
        node.create_timer(_PERIOD_S, self._publish, clock=steady)

    def _publish(self) -> None:
        now, now_s, messages = copy.deepcopy(self._counters), time.monotonic(), self._messages
        recent = now.since(self._before)
        figures = {"frames_per_s": f"{recent.finished / (now_s - self._reported_s):.1f}"}
        for percentile in (50, 99) if recent.finished else ():
            figures[f"latency_p{percentile}_ms"] = f"{recent.latency_ms(percentile):.1f}"
        figures["frames_in"] = str(now.received)
        figures.update({f"dropped_by_{stage}": str(count) for stage, count in now.dropped.items()})
        self._before, self._reported_s = now, now_s
        self._heard_s = now_s if recent.received else self._heard_s
        fault = ""
        if now_s - self._heard_s > _SILENT_S or not now.received:
            fault = f"The camera has been silent for {now_s - self._heard_s:.0f} s"
        elif dropped := sum(recent.dropped.values()):
            fault = f"Dropped {counted(dropped, 'frame')}"
        status = messages.DiagnosticStatus(
            level=messages.DiagnosticStatus.WARN if fault else messages.DiagnosticStatus.OK,
            name=f"{self._node.get_name()}: frames",
            message=fault or "Running",
            hardware_id=self._source,
            values=[messages.KeyValue(key=key, value=value) for key, value in figures.items()],
        )
        array = messages.DiagnosticArray(status=[status])
        array.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(array)
