"""The operators that work on each value alone, as instructions."""

from __future__ import annotations

import math

import numpy as np

from masktof_cam.compiler.codegen.ir import FLOAT, TRUTH, Function, Value, constant
from masktof_cam.compiler.graph.nodes import FENCE
from masktof_cam.compiler.targets import Target

_SUMS = {"Add": "fadd", "Sub": "fsub", "Mul": "fmul", "Div": "fdiv"}
_TESTS = {"Greater": "ogt", "GreaterOrEqual": "oge", "Less": "olt", "LessOrEqual": "ole"}
_LOGIC = {"And": "and", "Or": "or"}
#: 2 ** x between -1/2 and 1/2, to 2 parts in 10 million; the highest power is first.
_POWER_SERIES = (
    np.polyfit(*(lambda x: (x, np.exp2(x)))(np.cos(np.linspace(0, np.pi, 64)) / 2), 5)
    .round(9)
    .tolist()
)
#: Adding this rounds a small number to a whole one, and leaves that in the sum's lowest bits.
_ROUNDER = 1.5 * 2**23
_MANTISSA_BITS = 23
#: Powers of two. Products of smaller results would be subnormal, which many processors run slowly.
_EXPONENTS, _LOGISTIC_EXPONENTS = (-90.0, 127.0), (-60.0, 60.0)


class Arithmetic:
    def __init__(self, function: Function, target: Target) -> None:
        self._function, self._target = function, target

    def number(self, value: Value) -> Value:
        if value.element == FLOAT:
            return value
        return self._function.select(
            value, *(constant(each, FLOAT, value.lanes) for each in (1, 0))
        )

    def truth(self, value: Value) -> Value:
        return value if value.element == TRUTH else self._function.compare("une", value, 0)

    def apply(self, operator: str, *inputs: Value) -> Value:
        function = self._function
        if operator == "Where":
            return function.select(self.truth(inputs[0]), *map(self.number, inputs[1:]))
        if operator in _LOGIC:
            return function.binary(_LOGIC[operator], *map(self.truth, inputs))
        if operator == "Not":
            return function.binary("xor", self.truth(inputs[0]), 1)
        x, *others = map(self.number, inputs)
        if operator in _SUMS:
            return self._sum(operator, x, *others)
        if operator in _TESTS:
            return function.compare(_TESTS[operator], x, *others)
        if operator in ("Max", "Min"):
            return self._extreme(operator, x, *others)
        return self._of_one(operator, x)

    def _of_one(self, operator: str, x: Value) -> Value:
        if operator in ("Abs", "Sqrt"):
            return self._function.math({"Abs": "fabs", "Sqrt": "sqrt"}[operator], x)
        if operator == "Neg":
            return self._sum("Mul", x, -1)
        if operator == "Relu":
            return self._extreme("Max", x, 0)
        if operator == "Softsign":
            return self._over_one_plus(x, self._of_one("Abs", x))
        if operator == "Exp":
            return self._exponential(x, 1, *_EXPONENTS)
        if operator == "Sigmoid":
            return self._logistic(x, 1, 1)
        if operator == "Tanh":
            return self._sum("Sub", self._logistic(x, 2, 2), 1)
        assert operator == FENCE
        return x

    def _sum(self, operator: str, left: Value, right: Value | float) -> Value:
        return self._function.binary(_SUMS[operator] + " contract", left, right)

    def _extreme(self, operator: str, left: Value, right: Value | float) -> Value:
        if not isinstance(right, Value):
            right = constant(right, FLOAT, left.lanes)
        function, lanes = self._function, left.lanes
        if self._target.has_max_instruction:
            return function.math(operator.lower() + "num", left, right)
        # x86 has no IEEE maximum. A comparison and a choice become one instruction, but only if
        # they fit a register.
        if lanes > self._target.lanes:
            low, high = (
                self._extreme(operator, *(function.shuffle(x, x, half) for x in (left, right)))
                for half in (range(lanes // 2), range(lanes // 2, lanes))
            )
            return function.shuffle(low, high, range(lanes))
        is_left = function.compare("ogt" if operator == "Max" else "olt", left, right)
        return function.select(is_left, left, right)

    def _logistic(self, x: Value, height: float, steepness: float) -> Value:
        falling = self._exponential(x, -steepness, *_LOGISTIC_EXPONENTS)
        return self._over_one_plus(constant(height, FLOAT, x.lanes), falling)

    def _exponential(self, x: Value, factor: float, least: float, most: float) -> Value:
        """Of `x` times `factor`, but between two powers of two."""
        function = self._function
        exponent = self._sum("Mul", x, factor * math.log2(math.e))
        exponent = self._extreme("Min", self._extreme("Max", exponent, least), most)
        whole = function.binary("fadd", exponent, _ROUNDER)
        rest = function.binary("fsub", exponent, function.binary("fsub", whole, _ROUNDER))
        power = constant(_POWER_SERIES[0], FLOAT, x.lanes)
        for term in _POWER_SERIES[1:]:
            power = self._sum("Add", self._sum("Mul", power, rest), term)
        doublings = function.binary("shl", function.cast("bitcast", whole, "i32"), _MANTISSA_BITS)
        bits = function.binary("add", function.cast("bitcast", power, "i32"), doublings)
        return function.cast("bitcast", bits, FLOAT)

    def _over_one_plus(self, numerator: Value, positive: Value) -> Value:
        """The divisor is never 0, so a refined estimate may serve, and leave the divider free."""
        flags = "contract" if self._target.divides_quickly else "contract arcp ninf"
        return self._function.binary(f"fdiv {flags}", numerator, self._sum("Add", positive, 1))
