"""Decodes a Helios's counts and holds them to the stream's rays, in one pass of compiled code."""

from __future__ import annotations

import functools
from typing import Callable

import numpy as np

from masktof_cam.compiler.codegen.ir import FLOAT, INDEX, Function, Module, Value, constant
from masktof_cam.compiler.codegen.machine_code import host_function
from masktof_cam.compiler.runtime.parallel import in_parallel, pixel_parts
from masktof_cam.formats.helios import UNSIGNED_INVALID, PixelCoding
from masktof_cam.frame import Frame
from masktof_cam.optics.lens import Rays

_LANES = 8


def decoding_code(coding: PixelCoding, channels: int) -> Module:
    """Its last pointer gives the rays' centre, and takes each lane's largest miss of x or y."""
    module = Module()
    floats = FLOAT + "*"
    function = Function(module, "decode", ["i16*", *[floats] * 3, "i16*", floats, INDEX])
    counts, *slopes, depths, amplitudes, numbers, size = function.arguments
    centre_mm, zeros = function.spread(function.load(numbers), _LANES), constant(0, FLOAT, _LANES)
    last = function.binary("sub", size, _LANES)

    def in_mm(plane: Value, axis: int, sign: int) -> Value:
        wide = function.cast("sext" if coding.is_signed else "zext", plane, "i32")
        scale_mm, offset_mm = sign * coding.scale_mm[axis], sign * coding.offset_mm[axis]
        mm = function.binary("fmul", function.cast("sitofp", wide, FLOAT), scale_mm)
        return function.binary("fadd", mm, offset_mm) if offset_mm else mm

    with function.loop(0, size, _LANES, [zeros]) as loop:
        # The last vector overlaps the one before it, so that it ends with the image.
        at = function.select(function.compare("slt", loop.index, last), loop.index, last)
        first = function.offset(counts, function.binary("mul", at, channels))
        pixels = function.load(first, _LANES * channels, 2)
        planes = [
            function.shuffle(pixels, pixels, range(n, pixels.lanes, channels))
            for n in range(channels)
        ]
        *minus_xy_mm, z_mm = map(in_mm, planes, range(3), (-1, -1, 1))
        if coding.is_signed:
            is_valid = function.compare("sgt", planes[2], 0)
        else:  # 0 wraps around, so that one test finds both markers
            below = function.binary("sub", planes[2], 1)
            is_valid = function.compare("ult", below, UNSIGNED_INVALID - 1)
        if coding.scale_mm[2] <= 0 or coding.offset_mm[2] < 0:
            is_valid = function.binary("and", is_valid, function.compare("ogt", z_mm, 0))
        function.store(function.select(is_valid, z_mm, zeros), function.offset(depths, at))
        for amplitude in planes[3:]:
            function.store(amplitude, function.offset(amplitudes, at), 2)
        along_mm = function.binary("fsub", z_mm, centre_mm)
        own_slopes = (function.load(function.offset(plane, at), _LANES) for plane in slopes)
        misses_mm = [
            function.math("fabs", function.math("fma", slope, along_mm, minus_mm))
            for slope, minus_mm in zip(own_slopes, minus_xy_mm)
        ]
        miss_mm = function.select(is_valid, function.math("maxnum", *misses_mm), zeros)
        loop.carried = [function.math("maxnum", miss_mm, *loop.carried)]
    function.store(loop.carried[0], numbers)
    return module


@functools.lru_cache(maxsize=None)
def _decoder(coding: PixelCoding, channels: int) -> Callable[..., None] | None:
    return host_function(decoding_code(coding, channels))


def frame_on_rays(
    counts: np.ndarray, coding: PixelCoding, rays: Rays, tolerance_mm: float
) -> Frame | None:
    """From H x W x 3 or 4 counts. None if a point is off its ray, or the code cannot run here."""
    shape, channels = counts.shape[:2], counts.shape[2]
    is_taken = channels in (3, 4) and rays.slopes.shape[1:] == shape
    decode = _decoder(coding, channels) if is_taken and counts.size >= channels * _LANES else None
    if decode is None:
        return None
    depth_mm, amplitude = np.empty(shape, np.float32), np.empty(shape, np.uint16)
    given = np.ascontiguousarray(counts, np.uint16), *np.ascontiguousarray(rays.slopes, np.float32)

    def largest_miss_mm(part: range) -> float:
        numbers = np.full(_LANES, rays.centre_z_mm, np.float32)
        images = (*given, depth_mm, amplitude)
        starts = (each.ctypes.data + part.start * (each.nbytes // depth_mm.size) for each in images)
        decode(*starts, numbers.ctypes.data, len(part))
        return numbers.max()

    calls = [functools.partial(largest_miss_mm, part) for part in pixel_parts(depth_mm.size)]
    if max(in_parallel(calls)) >= tolerance_mm:
        return None
    return Frame(depth_mm, amplitude if channels == 4 else None)
