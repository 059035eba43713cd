"""Smooths the image's four corners, whose pixels have no opposite neighbours to go by."""

from __future__ import annotations

import ctypes
import functools
from typing import Callable

import numpy as np

from masktof_cam.compiler.codegen.ir import FLOAT, INDEX, TRUTH, Function, Module, Value, constant
from masktof_cam.compiler.codegen.machine_code import host_function
from masktof_cam.compiler.runtime.images import address_of

SIDE_PX = 7
#: A corner that is further from its plane than this share of its depth holds an edge or a hole.
_FLAT_SHARE = 0.006
#: The corner's pixels, from the corner outwards.
_ROWS, _COLUMNS = np.array(sorted(np.ndindex(SIDE_PX, SIDE_PX), key=sum)).T
_PLANE = np.c_[_ROWS, _COLUMNS, np.ones(SIDE_PX**2)]
_FIT = np.linalg.pinv(_PLANE).T
_TINY_MM = 1e-6
#: The corner itself, and the pixel on either side of it.
_SMOOTHED = 3


@functools.lru_cache(maxsize=4)
def corner_pixels(height: int, width: int, pitch: int) -> np.ndarray:
    """Flat indices: a row for each corner, which starts at that corner."""
    return np.array(
        [
            rows * pitch + columns
            for rows in (_ROWS, height - 1 - _ROWS)
            for columns in (_COLUMNS, width - 1 - _COLUMNS)
        ],
        np.int64,
    )


def _in_numpy(
    refined_mm: np.ndarray, correction_mm: np.ndarray, pixels: np.ndarray, share: float
) -> None:
    """On a plane, one over the depth is linear in the pixels."""
    depths_mm = refined_mm.take(pixels)
    offs = (1 / (depths_mm + _TINY_MM)) @ _FIT @ _PLANE.T * depths_mm - 1
    smoothed = np.s_[(np.abs(offs) < _FLAT_SHARE).all(1), :_SMOOTHED]
    for image in (refined_mm, correction_mm):
        image.flat[pixels[smoothed]] -= share * depths_mm[smoothed] * offs[smoothed]


def _corner_changes(function: Function, image: Value, pixels: Value) -> list[tuple[Value, Value]]:
    """Each smoothed pixel of one corner, and how far it lies off the plane; 0 if there is none."""
    count, zero, one = SIDE_PX**2, constant(0, FLOAT), constant(1, FLOAT)

    def at(n: Value) -> tuple[Value, Value]:
        pixel = function.load(function.offset(pixels, n))
        return pixel, function.load(function.offset(image, pixel))

    def row(table: np.ndarray, n: Value) -> list[Value]:
        start = function.table(table.astype(np.float32), FLOAT)
        own = function.offset(start, function.binary("mul", n, 3))
        return [function.load(function.offset(own, k)) for k in range(3)]

    with function.loop(0, count, 1, [zero] * 3) as fit:
        inverse = function.binary("fdiv", one, function.binary("fadd", at(fit.index)[1], _TINY_MM))
        pairs = zip(row(_FIT, fit.index), fit.carried)
        fit.carried = [function.math("fma", inverse, *pair) for pair in pairs]

    def off(n: Value) -> Value:
        total = zero
        for pair in zip(fit.carried, row(_PLANE, n)):
            total = function.math("fma", *pair, total)
        return function.math("fma", total, at(n)[1], constant(-1, FLOAT))

    with function.loop(0, count, 1, [constant(1, TRUTH)]) as check:
        is_close = function.compare("olt", function.math("fabs", off(check.index)), _FLAT_SHARE)
        check.carried = [function.binary("and", is_close, *check.carried)]
    return [
        (
            at(n)[0],
            function.select(check.carried[0], function.binary("fmul", at(n)[1], off(n)), zero),
        )
        for n in map(constant, range(_SMOOTHED))
    ]


def corner_function(module: Module, linkage: str = "") -> Function:
    """The same as machine code. It takes the addresses of the arguments of `_in_numpy`."""
    floats = FLOAT + "*"
    function = Function(module, "smooth_corners", [floats, floats, INDEX + "*", floats], linkage)
    refined, correction, pixels, share = function.arguments
    # All four before any store, as the corners of a small frame overlap.
    changes = [
        change
        for corner in range(4)
        for change in _corner_changes(
            function, refined, function.offset(pixels, corner * SIDE_PX**2)
        )
    ]
    for pixel, off_mm in changes:
        step_mm = function.binary("fmul", off_mm, function.load(share))
        for place in (function.offset(image, pixel) for image in (refined, correction)):
            function.store(function.binary("fsub", function.load(place), step_mm), place)
    return function


@functools.lru_cache(maxsize=None)
def _compiled() -> Callable[..., None] | None:
    corner_function(module := Module())
    return host_function(module)


def smooth_corners(
    refined_mm: np.ndarray, correction_mm: np.ndarray, share: float, is_compiled: bool
) -> None:
    """In place. `is_compiled` is for the images of a compiled model, which are plain float32.

    The net has just emptied the caches, so NumPy's dozen calls would add 2 % to its time.
    """
    height, width = refined_mm.shape
    if min(height, width) < SIDE_PX:
        return
    arrays = refined_mm, correction_mm, corner_pixels(height, width, width)
    if is_compiled and (smooth := _compiled()):
        smooth(*map(address_of, arrays), ctypes.byref(ctypes.c_float(share)))
    else:
        _in_numpy(*arrays, share)
