"""The ArenaFlex C library, through ctypes. docs/cameras.md lists what is assumed about it."""

from __future__ import annotations

import ctypes
import os
from ctypes import POINTER, byref, c_int32, c_size_t, c_uint32, c_void_p
from typing import Any

from masktof_cam.errors import CameraError

LIBRARY_VARIABLE = "MASKTOF_FLEX_LIBRARY"
STATUS_NO_DATA, STATUS_TIMEOUT = -1008, -1011
#: From -1001 downwards.
_STATUS_NAMES = [
    "general error",
    "not initialised",
    "not implemented",
    "in use by another program",
    "access denied",
    "bad handle",
    "bad id",
    "no data",
    "bad parameter",
    "I/O error",
    "timeout",
    "aborted",
    "bad buffer",
    "not available",
    "bad address",
    "buffer too small",
    "bad index",
    "chunk parsing error",
    "bad value",
    "exhausted",
    "out of memory",
    "busy",
    "read-only",
    "write-only",
]

STRING = 1
UINT16 = 4
INT32 = 5
UINT32 = 6
UINT64 = 8
FLOAT64 = 9
POINTER_TYPE = 10
BOOL = 11
SIZE = 12
_C_TYPES: dict[int, Any] = {
    3: ctypes.c_int16,
    UINT16: ctypes.c_uint16,
    INT32: c_int32,
    UINT32: c_uint32,
    7: ctypes.c_int64,
    UINT64: ctypes.c_uint64,
    FLOAT64: ctypes.c_double,
    POINTER_TYPE: c_void_p,
    BOOL: ctypes.c_bool,
    SIZE: c_size_t,
}
_OUT_HANDLE = POINTER(c_void_p)
_GETTER = [c_void_p, c_int32, POINTER(c_int32), c_void_p, POINTER(c_size_t)]
_SETTER = [c_void_p, c_int32, c_int32, c_void_p, POINTER(c_size_t)]
_SIGNATURES: dict[str, list[Any]] = {
    "AFInitLib": [_OUT_HANDLE],
    "AFGetNumDevices": [c_void_p, POINTER(c_uint32)],
    "AFDeviceOpenByIndex": [c_void_p, c_uint32, _OUT_HANDLE],
    "AFStreamOpen": [c_void_p, _OUT_HANDLE],
    "AFStreamGetBuffer": [c_void_p, _OUT_HANDLE],
    "AFStreamReleaseBuffer": [c_void_p, c_void_p],
    **{
        name: [c_void_p]
        for name in (
            "AFCloseLib",
            "AFDeviceClose",
            "AFStreamStart",
            "AFStreamStop",
            "AFStreamClose",
        )
    },
    **dict.fromkeys(
        (
            "AFDevGetInfo",
            "AFDeviceGetParam",
            "AFStreamGetInfo",
            "AFStreamGetParam",
            "AFBufferGetInfo",
        ),
        _GETTER,
    ),
    **dict.fromkeys(("AFDeviceSetParam", "AFStreamSetParam"), _SETTER),
}


class FlexError(CameraError):
    def __init__(self, function: str, status: int) -> None:
        number = -1001 - status
        meaning = _STATUS_NAMES[number] if 0 <= number < len(_STATUS_NAMES) else "unknown status"
        super().__init__(f"The Helios Flex's {function} failed: {meaning} ({status}).")
        self.status = status


class FlexLibrary:
    def __init__(self) -> None:
        path = os.environ.get(LIBRARY_VARIABLE) or "libarenaflex.so"
        try:
            self._library = ctypes.CDLL(path)
            for name, arguments in _SIGNATURES.items():
                function = getattr(self._library, name)
                function.argtypes, function.restype = arguments, c_int32
        except (OSError, AttributeError) as error:
            raise CameraError(
                f"The ArenaFlex SDK did not load ({error}). Install it from Lucid, "
                f"or set {LIBRARY_VARIABLE} to the path of libarenaflex.so."
            ) from error

    def call(self, function: str, *arguments: object) -> None:
        if status := getattr(self._library, function)(*arguments):
            raise FlexError(function, status)

    def handle(self, function: str, *arguments: object) -> c_void_p:
        """Call a function whose last argument receives a handle."""
        result = c_void_p()
        self.call(function, *arguments, byref(result))
        return result

    def device_count(self, library: c_void_p) -> int:
        count = c_uint32()
        self.call("AFGetNumDevices", library, byref(count))
        return count.value

    def get(self, function: str, handle: c_void_p, selector: int, expected: int) -> Any:
        """Read a value by the type code that comes back, which need not be the expected one."""
        room = ctypes.create_string_buffer(256)
        size = c_size_t(len(room) if expected == STRING else ctypes.sizeof(_C_TYPES[expected]))
        code = c_int32(expected)
        self.call(function, handle, selector, byref(code), room, byref(size))
        actual = code.value if code.value in (STRING, *_C_TYPES) else expected
        if actual == STRING:
            return room.value.decode(errors="replace")
        is_single = actual == FLOAT64 and size.value == ctypes.sizeof(ctypes.c_float)
        return (ctypes.c_float if is_single else _C_TYPES[actual]).from_buffer(room).value

    def get_or(
        self, default: Any, function: str, handle: c_void_p, selector: int, expected: int
    ) -> Any:
        """For a call that no public program makes, and which may not be implemented."""
        try:
            return self.get(function, handle, selector, expected)
        except FlexError:
            return default

    def set(self, function: str, handle: c_void_p, selector: int, code: int, value: float) -> None:
        stored = _C_TYPES[code](value)
        self.call(
            function, handle, selector, code, byref(stored), byref(c_size_t(ctypes.sizeof(stored)))
        )
