"""A camera with a finite buffer pool, and the faults of a GigE link."""

import ctypes
import math
import time
import types

import numpy as np

from .nodes import Node, Nodemap, choice, helios_nodes

_FORMAT_CODES = {"Coord3D_ABCY16": 0x82400403, "Coord3D_ABCY16s": 0x82400400}
_AWAY_S = {"replug": 0.15, "reboot": 1.5, "unplug": 1e9}


class Camera:
    """`frames` is N x H x W x 4 ABCY16s. `faults` maps a buffer's number to what befalls it."""

    def __init__(
        self, frames, serial="2233001", generation=2, lens=None, fps=100, first_id=1, faults=None
    ):
        self.frames, self.fps, self.faults = frames, fps, dict(faults or {})
        self.nodes = helios_nodes(generation, lens)
        self.stream_nodes = {
            "StreamBufferHandlingMode": choice("NewestOnly", "OldestFirst", "OldestFirstOverwrite"),
            "StreamAutoNegotiatePacketSize": Node(False),
            "StreamPacketResendEnable": Node(False),
        }
        model = self.nodes["DeviceModelName"].value
        self.info = {
            "model": model,
            "serial": serial,
            "mac": f"mac-{serial}",
            "ip": "169.254.0.41",
            "presistentip": False,
        }
        self.served, self.buffers_out, self.is_streaming = 0, 0, False
        self._next_id, self._back_at_s, self._is_link_lost, self._pool = first_id, 0.0, False, []
        self.can_be_destroyed = True  # while its link is down
        if generation == 2:  # older SDKs have no such method
            self.is_connected = lambda: not self._is_link_lost

    nodemap = property(lambda self: Nodemap(self.nodes))
    tl_stream_nodemap = property(lambda self: Nodemap(self.stream_nodes))
    is_plugged_in = property(lambda self: time.monotonic() >= self._back_at_s)

    def start_stream(self, number_of_buffers=10):
        if not self.nodes["PixelFormat"].is_writable:
            raise Exception(
                "Arena ERROR:\n  another process controls the camera\nACCESS_DENIED -1005"
            )
        self._pool = [np.empty(self.frames.shape[1:], np.uint16) for _ in range(number_of_buffers)]
        self.is_streaming = True

    def stop_stream(self):
        if self._is_link_lost:
            raise Exception("Arena ERROR:\n  no answer\nERROR -1001")
        self.is_streaming = False

    def opened(self):
        """A new connection. The same device handed out again is not one."""
        self._is_link_lost = False

    def release(self):
        if self._is_link_lost and not self.can_be_destroyed:
            raise Exception("Arena ERROR:\n  no answer\nERROR -1001")
        self.is_streaming, self._is_link_lost, self._next_id = False, False, 1

    def _take_id(self):
        frame_id, self._next_id = self._next_id, self._next_id % 65535 + 1
        return frame_id

    def get_buffer(self, number_of_buffers=1, timeout=None):
        if not self.is_streaming:
            raise BaseException("start_stream() must be called first")
        if not 1 <= number_of_buffers <= len(self._pool) + self.buffers_out:
            raise ValueError("number_of_buffers is out of range")
        assert timeout not in (None, math.inf), "a pulled cable would hang this call for ever"
        if type(timeout) is not int:
            raise TypeError("timeout is an int, in milliseconds")
        fault = self.faults.pop(self.served, None)
        if fault in _AWAY_S:
            self._is_link_lost, self._back_at_s = (
                True,
                time.monotonic() + _AWAY_S[fault],
            )
        if fault == "crash":
            raise BaseException("something the SDK did not expect")
        awaits_trigger = self.nodes["TriggerMode"].value == "On"
        if fault == "timeout" or self._is_link_lost or awaits_trigger or not self._pool:
            time.sleep(timeout / 1000)
            raise TimeoutError("Arena ERROR:\n  no image\nTIMEOUT -1011")
        time.sleep(1 / self.fps)
        if fault == "lost":
            self._take_id()
        memory, pixel_format = self._pool.pop(), self.nodes["PixelFormat"].value
        memory[:] = signed = self.frames[self.served % len(self.frames)]
        if pixel_format == "Coord3D_ABCY16":
            memory[..., :2] += 32768
            memory[signed[..., 2] == 32768, :3] = 65535
        if fault == "incomplete":
            memory[len(memory) // 2 :] = 0x5A5A
        self.served, self.buffers_out = self.served + 1, self.buffers_out + 1
        return types.SimpleNamespace(
            _memory=memory,
            pdata=memory.ctypes.data_as(ctypes.POINTER(ctypes.c_uint8)),
            height=memory.shape[0],
            width=memory.shape[1],
            padding_x=0,
            size_filled=memory.nbytes,
            pixel_format=_FORMAT_CODES.get(pixel_format, 0x01080001),
            is_incomplete=fault == "incomplete",
            frame_id=self._take_id(),
            timestamp_ns=self.served * 10**9 // self.fps,
        )

    def requeue_buffer(self, buffer):
        buffer._memory[:] = 0x5A5A
        self._pool.append(buffer._memory)
        vars(buffer).clear()
        self.buffers_out -= 1
