"""Small ONNX graphs, and what ONNX Runtime makes of them."""

import numpy as np
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

from masktof_cam.compiler.graph.lowering import lower

LAYOUTS = {"a": (1, 1), "b": (3, 1), "c": (8, 2)}
_THE_END = 2**31 - 1


class Builder:
    """Each operator's method takes and gives names, and draws its own settings."""

    def __init__(self, seed):
        self.rng, self.nodes, self.constants = np.random.default_rng(seed), [], []
        self.layouts = dict(LAYOUTS)

    def add(self, kind, *inputs, layout=None, **attributes):
        names = []
        for each in inputs:
            if not isinstance(each, str):
                self.constants.append(numpy_helper.from_array(each, f"k{len(self.constants)}"))
            names.append(each if isinstance(each, str) else self.constants[-1].name)
        name = f"t{len(self.nodes)}"
        self.nodes.append(helper.make_node(kind, names, [name], **attributes))
        self.layouts[name] = layout or max(self.layouts[n] for n in names if n in self.layouts)
        return name

    def random(self, *shape):
        return np.asarray(self.rng.normal(0, 1 / np.sqrt(np.prod(shape[1:])), shape), np.float32)

    def choose(self, *options):
        return options[self.rng.integers(len(options))]

    def partner(self, x):
        """Something that broadcasts with x."""
        channels, scale = self.layouts[x]
        alike = [n for n, (c, s) in self.layouts.items() if s == scale and c in (1, channels)]
        floats = [n for n in alike if self.is_float_image(n) and n != x]
        return self.choose(self.random(), self.random(channels, 1, 1), *floats[-4:])

    def is_float_image(self, name):
        kind = next((node.op_type for node in self.nodes if name in node.output), "")
        return not kind.startswith(("Greater", "Less", "And", "Or", "Not", "Pad"))

    def test(self, x, kind=None):
        """Against a constant, as two values that are equal but for rounding would be a toss-up."""
        kind = kind or self.choose("Greater", "Less")
        return self.add(kind, x, self.random(self.layouts[x][0], 1, 1))

    def window(self, stride):
        sides, dilations = self.rng.integers(stride, 4, 2), self.rng.integers(1, 4, 2)
        totals = np.maximum((sides - 1) * dilations - self.rng.integers(stride), 0)
        before = self.rng.integers(totals + 1)
        settings = {
            "kernel_shape": sides,
            "dilations": dilations,
            "pads": np.r_[before, totals - before],
        }
        return {
            "strides": [stride] * 2,
            **{name: value.tolist() for name, value in settings.items()},
        }

    def conv(self, x):
        (channels, scale), is_depthwise = self.layouts[x], self.rng.random() < 0.3
        stride = self.choose(1, 2) if scale < 16 else 1
        outputs, window = (
            channels if is_depthwise else self.choose(1, 3, 8, 16, 28),
            self.window(stride),
        )
        kernel = self.random(outputs, 1 if is_depthwise else channels, *window["kernel_shape"])
        bias, group = self.choose([], [self.random(outputs)]), channels if is_depthwise else 1
        return self.add(
            "Conv", x, kernel, *bias, layout=(outputs, scale * stride), group=group, **window
        )

    def small(self, x, channels=None):
        """x at half size or less."""
        own, scale = self.layouts[x]
        stride = 2 if scale == 1 else 1
        if stride == 1 and channels in (None, own):
            return x
        kernel, layout = (
            self.random(channels or own, own, stride, stride),
            (channels or own, scale * stride),
        )
        return self.add("Conv", x, kernel, layout=layout, strides=[stride] * 2)

    def enlarged(self, kind, x):
        x = self.small(x, self.choose(4, 12) if kind == "DepthToSpace" else None)
        channels, scale = self.layouts[x]
        if kind == "DepthToSpace":
            return self.add(kind, x, layout=(channels // 4, scale // 2), blocksize=2, mode="CRD")
        if kind == "Resize":
            factors, settings = (
                np.float32([1, 1, 2, 2]),
                {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"},
            )
            return self.add(kind, x, "", factors, layout=(channels, scale // 2), **settings)
        count = self.choose(1, 3)
        siblings = [
            self.add(
                kind,
                x,
                self.random(channels, count, 2, 2),
                self.random(count),
                layout=(count, scale // 2),
                strides=[2, 2],
            )
            for _ in range(2)
        ]
        return self.add("Sub", *siblings)

    def shifted(self, x):
        margins = self.rng.integers(0, 16, 4) * (self.rng.random(4) < 0.7)
        padded = self.add("Pad", x, np.r_[0, 0, margins[:2], 0, 0, margins[2:]])
        starts = self.rng.integers(margins[:2] + margins[2:] + 1)
        ends = starts - margins[:2] - margins[2:]
        return self.add(
            "Slice", padded, starts, np.where(ends < 0, ends, _THE_END), np.array([2, 3])
        )

    def split(self, x):
        x = self.add("Concat", x, x, layout=(2 * self.layouts[x][0], self.layouts[x][1]), axis=1)
        channels, scale = self.layouts[x]
        first = int(self.rng.integers(1, channels))
        name = self.add(
            "Split",
            x,
            np.array([first, channels - first]),
            layout=(channels - first, scale),
            axis=1,
        )
        self.nodes[-1].output.insert(0, name + " first")
        return name

    def apply(self, kind, x):
        channels, scale = self.layouts[x]
        if kind in ("Greater", "GreaterOrEqual", "Less", "LessOrEqual", "Cast"):
            return self.add(
                "Cast", self.test(x, None if kind == "Cast" else kind), to=TensorProto.FLOAT
            )
        if kind in ("And", "Or", "Not"):
            tests = [self.test(x) for _ in range(1 if kind == "Not" else 2)]
            return self.add("Cast", self.add(kind, *tests), to=TensorProto.FLOAT)
        if kind == "Where":  # sometimes with an arm that is worth skipping
            yes = x
            for _ in range(self.choose(1, 4)):
                yes = self.add("Tanh", yes)
            return self.add(
                kind, self.add("Greater", x, np.array(1.3, np.float32)), yes, self.partner(x)
            )
        if kind in ("Add", "Sub", "Mul", "Max", "Min"):
            return self.add(kind, *self.choose(list, reversed)([x, self.partner(x)]))
        if kind in ("Div", "Sqrt"):
            positive = self.add("Add", self.add("Abs", x), np.array(0.5, np.float32))
            return self.add(kind, *[self.partner(x)] * (kind == "Div"), positive)
        if kind == "Clip":
            low, high = np.array(-0.4, np.float32), np.array(0.7, np.float32)
            return self.add(kind, x, *self.choose([low], ["", high], [low, high]))
        if kind == "Concat":
            other = self.add("Neg", x)
            return self.add(kind, other, x, layout=(2 * channels, scale), axis=1)
        if kind == "MaxPool":
            sides = np.array([self.choose(1, 1, 2, 3, 5) for _ in range(2)])
            before = self.rng.integers(sides)
            pads = np.r_[before, sides - 1 - before]
            return self.add(kind, x, kernel_shape=sides.tolist(), pads=pads.tolist())
        if kind == "ReduceMax":
            return self.add(kind, x, layout=(1, scale), axes=[1])
        if kind == "ReduceSum":
            return self.add(kind, x, np.array([1]), layout=(1, scale))
        if kind in ("ConvTranspose", "DepthToSpace", "Resize"):
            return self.enlarged(kind, x)
        special = {
            "Conv": self.conv,
            "Pad": self.shifted,
            "Slice": self.shifted,
            "Split": self.split,
        }
        return special[kind](x) if kind in special else self.add(kind, x)

    def as_output(self, x):
        """One full-size plane that depends on every value of x, and on those beyond its border."""
        channels = self.layouts[x][0]
        x = self.add("Conv", x, self.random(channels, 1, 3, 3), group=channels, pads=[1] * 4)
        while self.layouts[x][1] > 1:
            x = self.enlarged("Resize", x)
        return self.add("Conv", x, self.random(1, self.layouts[x][0], 1, 1), layout=(1, 1))

    def model(self, *outputs):
        def described(name, shape=None):
            return helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)

        inputs = [
            described(name, [1, channels, None, None]) for name, (channels, _) in LAYOUTS.items()
        ]
        graph = helper.make_graph(
            self.nodes, "test", inputs, list(map(described, outputs)), self.constants
        )
        return helper.make_model(graph, ir_version=7, opset_imports=[helper.make_opsetid("", 16)])


def of_one_operator(kind, seed):
    builder = Builder([seed, *kind.encode()])
    return builder.model(*(builder.as_output(builder.apply(kind, name)) for name in LAYOUTS))


def of_many_operators(kinds, seed, count=22):
    builder, names = Builder(seed), list(LAYOUTS)
    for _ in range(count):
        x = builder.choose(*names[-5:])
        is_wide = builder.layouts[x][0] > 28
        names.append(
            builder.apply(
                "Conv" if is_wide else builder.choose(*sorted(kinds), *["Conv", "Add"] * 6), x
            )
        )
    return builder.model(*map(builder.as_output, names[-4:]))


def inputs_for(shape, seed=0):
    """Full-size inputs have just that shape; the half-size one covers the padded frame."""
    rng, padded = np.random.default_rng(seed), [side + -side % 16 for side in shape]
    return {
        name: rng.normal(
            0, 1, (channels, *(shape if scale == 1 else np.divide(padded, scale).astype(int)))
        ).astype(np.float32)
        for name, (channels, scale) in LAYOUTS.items()
    }


def expected(model, inputs):
    height, width = inputs["a"].shape[1:]
    padding = (0, 0), (0, -height % 16), (0, -width % 16)
    feed = {
        name: (image if name == "c" else np.pad(image, padding))[None]
        for name, image in inputs.items()
    }
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = onnxruntime.InferenceSession(
        model.SerializeToString(), options, ["CPUExecutionProvider"]
    )
    return np.stack([output[0, 0, :height, :width] for output in session.run(None, feed)])


def lowered(model, fixed=()):
    return lower(model, LAYOUTS, fixed)


def assert_agrees(found, wanted):
    assert np.isclose(found, wanted, rtol=1e-4, atol=1e-4).all()
    assert wanted.size < 100 or np.ptp(wanted) > 0
