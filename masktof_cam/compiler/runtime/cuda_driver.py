"""The few calls of NVIDIA's driver API that we need. All are in CUDA 10.2, which a TX2 has."""

from __future__ import annotations

import contextlib
import ctypes
import os
import sys
from ctypes import POINTER, byref, c_char_p, c_int, c_size_t, c_uint, c_uint64, c_void_p
from typing import Any, Iterator, Sequence

import numpy as np

from masktof_cam.compiler.limits import NotCompiledError, require

_CAPABILITY_ATTRIBUTES = 75, 76  # major and minor
_LEAST_CAPABILITY = 5, 0
_ON_HOST, _ON_DEVICE = 1, 2


class _Rows(ctypes.Structure):
    """Either half of a CUDA_MEMCPY2D."""

    _fields_ = (
        ("x_bytes", c_size_t),
        ("y", c_size_t),
        ("memory_type", c_int),
        ("host", c_void_p),
        ("device", c_uint64),
        ("array", c_void_p),
        ("pitch_bytes", c_size_t),
    )


class _Copy(ctypes.Structure):
    _fields_ = (
        ("source", _Rows),
        ("target", _Rows),
        ("width_bytes", c_size_t),
        ("height", c_size_t),
    )


_SIGNATURES: dict[str, list[Any]] = {
    "cuInit": [c_uint],
    "cuGetErrorName": [c_int, POINTER(c_char_p)],
    "cuDeviceGet": [POINTER(c_int), c_int],
    "cuDeviceGetAttribute": [POINTER(c_int), c_int, c_int],
    "cuDevicePrimaryCtxRetain": [POINTER(c_void_p), c_int],
    "cuCtxPushCurrent_v2": [c_void_p],
    "cuCtxPopCurrent_v2": [POINTER(c_void_p)],
    "cuModuleLoadData": [POINTER(c_void_p), c_char_p],
    "cuModuleGetFunction": [POINTER(c_void_p), c_void_p, c_char_p],
    "cuModuleUnload": [c_void_p],
    "cuMemAlloc_v2": [POINTER(c_uint64), c_size_t],
    "cuMemFree_v2": [c_uint64],
    "cuMemsetD32_v2": [c_uint64, c_uint, c_size_t],
    "cuMemcpy2D_v2": [POINTER(_Copy)],
    "cuLaunchKernel": [c_void_p, *[c_uint] * 7, c_void_p, POINTER(c_void_p), POINTER(c_void_p)],
}
#: By the driver's file. Making a context is slow, so it is kept for as long as the process lives.
_contexts: dict[str, c_void_p] = {}


def load_driver() -> ctypes.CDLL | None:
    """None on a machine with no NVIDIA driver."""
    name = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
    try:
        return ctypes.CDLL(os.environ.get("MASKTOF_CUDA_LIBRARY") or name)
    except OSError:
        return None


class Device:
    """The first GPU. Every other call belongs inside `current()`, and `close()` frees all."""

    def __init__(self) -> None:
        library = load_driver()
        if library is None:
            raise NotCompiledError("there is no NVIDIA driver (libcuda)")
        self._library, self._number, self._process_id = library, c_int(), os.getpid()
        for name, arguments in _SIGNATURES.items():
            require(hasattr(library, name), f"the NVIDIA driver lacks {name}")
            getattr(library, name).argtypes = arguments
        self._call("cuInit", 0)
        self._call("cuDeviceGet", byref(self._number), 0)
        capability = tuple(map(self._attribute, _CAPABILITY_ATTRIBUTES))
        require(
            capability >= _LEAST_CAPABILITY,
            "the GPU's compute capability is {}.{}, under 5.0".format(*capability),
        )
        if library._name not in _contexts:
            context = c_void_p()
            self._call("cuDevicePrimaryCtxRetain", byref(context), self._number)
            _contexts[library._name] = context
        self._context = _contexts[library._name]
        self._to_free: list[tuple[str, Any]] = []

    def _call(self, name: str, *arguments: Any) -> None:
        if status := getattr(self._library, name)(*arguments):
            text = c_char_p()
            self._library.cuGetErrorName(status, byref(text))
            raise NotCompiledError(f"{name} gave {text.value.decode() if text.value else status}")

    def _attribute(self, which: int) -> int:
        value = c_int()
        self._call("cuDeviceGetAttribute", byref(value), which, self._number)
        return value.value

    @contextlib.contextmanager
    def current(self) -> Iterator[None]:
        """A context is current on one thread only, and a program may have its own there."""
        self._call("cuCtxPushCurrent_v2", self._context)
        try:
            yield
        finally:
            self._library.cuCtxPopCurrent_v2(byref(c_void_p()))

    def load_kernels(self, ptx: bytes, names: Sequence[str]) -> list[c_void_p]:
        module, kernels = c_void_p(), [c_void_p() for _ in names]
        self._call("cuModuleLoadData", byref(module), ptx)
        self._to_free.append(("cuModuleUnload", module))
        for kernel, name in zip(kernels, names):
            self._call("cuModuleGetFunction", byref(kernel), module, name.encode())
        return kernels

    def allocate(self, count: int, value: float) -> int:
        """The address of that many floats."""
        address = c_uint64()
        self._call("cuMemAlloc_v2", byref(address), 4 * count)
        self._to_free.append(("cuMemFree_v2", address))
        self.fill(address.value, count, value)
        return address.value

    def fill(self, address: int, count: int, value: float) -> None:
        self._call("cuMemsetD32_v2", address, int(np.float32(value).view(np.uint32)), count)

    def _copy(self, rows: np.ndarray, address: int, pitch_bytes: int, is_upload: bool) -> None:
        width_bytes = rows[0].nbytes
        host = _Rows(memory_type=_ON_HOST, host=rows.ctypes.data, pitch_bytes=width_bytes)
        device = _Rows(memory_type=_ON_DEVICE, device=address, pitch_bytes=pitch_bytes)
        ends = (host, device) if is_upload else (device, host)
        self._call("cuMemcpy2D_v2", byref(_Copy(*ends, width_bytes, len(rows))))

    def upload(self, rows: np.ndarray, address: int, pitch_bytes: int) -> None:
        """From a contiguous 2D array, to rows that start that far apart."""
        self._copy(rows, address, pitch_bytes, is_upload=True)

    def download(self, rows: np.ndarray, address: int, pitch_bytes: int) -> None:
        """It waits for the kernels before it, and reports their failures."""
        self._copy(rows, address, pitch_bytes, is_upload=False)

    def launch(self, launch: Launch) -> None:
        self._call(
            "cuLaunchKernel",
            launch.kernel,
            *launch.grid,
            1,
            *launch.block,
            1,
            0,
            None,
            launch.pointers,
            None,
        )

    def close(self) -> None:
        if self._process_id != os.getpid():  # a forked child may not call its parent's driver
            return
        # A lost GPU has nothing to free.
        with contextlib.suppress(NotCompiledError), self.current():
            while self._to_free:
                self._call(*self._to_free.pop())


class Launch:
    """A kernel with a thread for each of rows x columns, and its arguments of 64 bits each."""

    def __init__(
        self,
        kernel: c_void_p,
        shape: tuple[int, int],
        block: tuple[int, int],
        arguments: Sequence[int],
    ) -> None:
        self.kernel, self.block = kernel, block
        self.grid = -(-shape[1] // block[0]), -(-shape[0] // block[1])
        self._arguments = [c_uint64(each) for each in arguments]
        self.pointers = (c_void_p * len(arguments))(*map(ctypes.addressof, self._arguments))
