"""Writes image arithmetic as an ONNX graph, so that work outside a model can be compiled too."""

from __future__ import annotations

import functools
import operator
from typing import Any, Callable, Mapping, Sequence, Union

import numpy as np
import onnx
from onnx import helper, numpy_helper

from masktof_cam.formats.onnx_dialect import IR_VERSION, OPSET, TO_THE_END

Operand = Union["Plane", float, np.ndarray]

_INPUT = "Input"


def _binary(kind: str) -> Callable[[Plane, Operand], Plane]:
    return lambda left, right: Plane(kind, left, right)


class Plane:
    """A formula for one image of numbers or of truth values. Beyond its border, it reads as 0."""

    def __init__(self, kind: str, *operands: Operand | None, **attributes: Any) -> None:
        self.kind, self.operands, self.attributes = kind, operands, attributes

    @classmethod
    def named(cls, name: str) -> Plane:
        """An input."""
        return cls(_INPUT, name=name)

    __add__, __sub__, __mul__, __truediv__ = map(_binary, ("Add", "Sub", "Mul", "Div"))
    __gt__, __lt__, __and__, __or__ = map(_binary, ("Greater", "Less", "And", "Or"))
    maximum, minimum = map(_binary, ("Max", "Min"))

    def __invert__(self) -> Plane:
        return Plane("Not", self)

    def __abs__(self) -> Plane:
        return Plane("Abs", self)

    def as_number(self) -> Plane:
        return Plane("Cast", self, to=onnx.TensorProto.FLOAT)

    def only(self, is_kept: Plane) -> Plane:
        """With 0 elsewhere."""
        return Plane("Where", is_kept, self, 0.0)

    def __rtruediv__(self, numerator: float) -> Plane:
        return Plane("Div", numerator, self)

    def line(self, axis: int, count: int, step_px: int = 1) -> list[Plane]:
        """An odd `count` of neighbours, centred on the pixel: in its column (axis 0), or row."""
        reach = count // 2 * step_px
        margins = np.eye(2, dtype=np.int64)[axis] * reach
        padded, axes = Plane("Pad", self, np.r_[0, 0, margins, 0, 0, margins]), np.array([2, 3])

        def starting_at(start: int) -> Plane:
            starts, ends = np.zeros(2, np.int64), np.full(2, TO_THE_END)
            starts[axis], ends[axis] = start, (start - 2 * reach) or TO_THE_END
            return Plane("Slice", padded, starts, ends, axes)

        return [self if n == count // 2 else starting_at(n * step_px) for n in range(count)]

    def halved(self) -> Plane:
        """Every other pixel of every other row."""
        return Plane("Conv", self, np.ones((1, 1, 1, 1), np.float32), strides=[2, 2])

    def doubled(self) -> Plane:
        scales = np.array([1, 1, 2, 2], np.float32)
        how = {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
        return Plane("Resize", self, None, scales, **how)

    def _by_lines(
        self, join: Callable[[Sequence[Plane]], Plane], side: int, step_px: int = 1
    ) -> Plane:
        return join(join(self.line(0, side, step_px)).line(1, side, step_px))

    def window_sum(self, side: int, step_px: int = 1) -> Plane:
        return self._by_lines(functools.partial(functools.reduce, operator.add), side, step_px)

    def window_maximum(self, side: int) -> Plane:
        return self._by_lines(functools.partial(functools.reduce, Plane.maximum), side)

    def median_3x3(self) -> Plane:
        above, own, below = self.line(0, 3)
        least, most = above.minimum(below), above.maximum(below)
        return _median_of_3(
            functools.reduce(Plane.maximum, least.minimum(own).line(1, 3)),
            _median_of_3(*own.minimum(most).maximum(least).line(1, 3)),
            functools.reduce(Plane.minimum, most.maximum(own).line(1, 3)),
        )

    def median_of_medians_5x5(self) -> Plane:
        """Of the window's columns. That is close to its true median, for a tenth of the work."""
        return self._by_lines(_median_of_5, 5)


def _median_of_3(first: Plane, second: Plane, third: Plane) -> Plane:
    return first.maximum(second).minimum(third).maximum(first.minimum(second))


def _median_of_5(planes: Sequence[Plane]) -> Plane:
    a, b, c, d, last = planes
    # Neither the least nor the greatest of four can be the median of five.
    return _median_of_3(
        a.minimum(b).maximum(c.minimum(d)), a.maximum(b).minimum(c.maximum(d)), last
    )


def formula_graph(outputs: Mapping[str, Plane]) -> onnx.ModelProto:
    """Its images are 1 x 1 x H x W, and those that it takes and gives hold numbers."""
    nodes, inputs = [], []
    constants: list[onnx.TensorProto] = []
    names: dict[Plane, str] = {}

    def name_of(operand: Operand | None) -> str:
        if operand is None:
            return ""
        if not isinstance(operand, Plane):
            values = operand if isinstance(operand, np.ndarray) else np.array(operand, np.float32)
            constants.append(numpy_helper.from_array(values, f"constant {len(constants)}"))
            return constants[-1].name
        if operand not in names and operand.kind == _INPUT:
            names[operand] = operand.attributes["name"]
            inputs.append(names[operand])
        elif operand not in names:
            given = [name_of(each) for each in operand.operands]
            names[operand] = f"plane {len(names)}"
            nodes.append(
                helper.make_node(operand.kind, given, [names[operand]], **operand.attributes)
            )
        return names[operand]

    for name, plane in outputs.items():
        nodes.append(helper.make_node("Identity", [name_of(plane)], [name]))

    def image(name: str) -> onnx.ValueInfoProto:
        return helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [1, 1, None, None])

    graph = helper.make_graph(
        nodes, "formulas", [*map(image, inputs)], [*map(image, outputs)], constants
    )
    return helper.make_model(
        graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=IR_VERSION
    )
