"""Nodes that, like the real ones, convert nothing."""


class Node:
    def __init__(self, value, choices=None, limits=None, writable=True):
        self._value, self.is_readable, self.is_writable = value, True, writable
        if choices:
            self.enumentry_names = list(choices)
        if limits:
            self.min, self.max = limits

    @property
    def value(self):
        return self._value() if callable(self._value) else self._value

    @value.setter
    def value(self, new):
        if type(new) is not type(self.value):
            raise TypeError(f"expected {type(self.value).__name__}, not {type(new).__name__}")
        if new not in getattr(self, "enumentry_names", [new]):
            raise ValueError(f"valid names are {self.enumentry_names}")
        if not self.is_writable:
            raise Exception("Arena ERROR:\n  node is not writable\nACCESS_DENIED -1005")
        if hasattr(self, "min") and not self.min <= new <= self.max:
            raise Exception("Arena ERROR:\n  out of range\nERROR -1001")
        self._value = new


def choice(*names):
    return Node(names[0], names)


class Conditional(Node):
    """A node that is unavailable, or offers less, while another has some value."""

    def __init__(self, node, is_restricted, names_then=None):
        self._node, self._is_restricted, self._names_then = node, is_restricted, names_then
        self.may_write = True

    def __getattr__(self, name):
        if name == "enumentry_names" and self._is_restricted():
            return self._names_then
        return getattr(self._node, name)

    is_readable = property(lambda self: bool(self._names_then) or not self._is_restricted())
    _value = property(
        lambda self: self._node._value, lambda self, new: setattr(self._node, "_value", new)
    )
    is_writable = property(
        lambda self: self.may_write and self.is_readable,
        lambda self, new: setattr(self, "may_write", new),
    )


class Nodemap:
    def __init__(self, nodes):
        self._nodes = nodes

    def get_node(self, name):
        if name not in self._nodes:
            raise ValueError(f"no node {name}")
        return self._nodes[name]

    def __getitem__(self, name):
        return self._nodes[name]

    def __contains__(self, name):
        raise TypeError("a nodemap does not support `in`")


def helios_nodes(generation, lens):
    """Generation 1 has old firmware: no offsets, no intrinsics and no flying-pixel filter."""
    nodes = {
        "DeviceModelName": Node(
            "HLS003S-001" if generation == 1 else "HLT003S-001", writable=False
        ),
        "PixelFormat": choice("Mono8", "Coord3D_C16", "Coord3D_ABCY16", "Coord3D_ABCY16s"),
        "AcquisitionMode": choice("SingleFrame", "Continuous"),
        "Scan3dOperatingMode": choice("Distance1500mm", "Distance6000mm"),
        "ExposureTimeSelector": choice("Exp1000Us", "Exp250Us"),
        "ConversionGain": choice("Low", "High"),
        "Scan3dImageAccumulation": Node(4, limits=(1, 32)),
        "Scan3dConfidenceThresholdEnable": Node(True),
        "Scan3dConfidenceThresholdMin": Node(500, limits=(0, 65535)),
        "Scan3dSpatialFilterEnable": Node(True),
        "Scan3dAmplitudeGain": Node(5.0, limits=(0.0, 30.0)),
        "Scan3dCoordinateSelector": choice("CoordinateA", "CoordinateB", "CoordinateC"),
        "Scan3dCoordinateScale": Node(0.25, writable=False),
    }
    mode = nodes["Scan3dModeSelector"] = choice("Processed", "Raw")
    nodes["TriggerMode"] = choice("Off", "On")
    nodes["PixelFormat"] = Conditional(nodes["PixelFormat"], lambda: mode.value == "Raw", ["Mono8"])
    if generation == 1:
        return nodes
    hdr = nodes["Scan3dHDRMode"] = choice("Off", "StandardHDR", "LowNoiseHDRX4")
    nodes["Scan3dImageAccumulation"] = Conditional(
        nodes["Scan3dImageAccumulation"], lambda: hdr.value != "Off"
    )
    terms = choice(*(f"Value{n}" for n in range(8)))
    axis = nodes["Scan3dCoordinateSelector"]
    nodes.update(
        Scan3dOperatingMode=choice(
            "Distance8300mmMultiFreq",
            "HighSpeedDistance1250mmSingleFreq",
            "Distance1250mmSingleFreq",
        ),
        ExposureTimeSelector=choice("Exp1000Us", "Exp250Us", "Exp62_5Us"),
        Scan3dFlyingPixelsRemovalEnable=Node(True),
        Scan3dCoordinateOffset=Node(
            lambda: 0.0 if axis.value == "CoordinateC" else -8192.0, writable=False
        ),
    )
    if lens is not None:
        names = ("FocalLengthX", "FocalLengthY", "OpticalCenterX", "OpticalCenterY")
        for name, value in zip(names, (lens.fx, lens.fy, lens.cx, lens.cy)):
            nodes["Calib" + name] = Node(value, writable=False)
        nodes["CalibLensDistortionValueSelector"] = terms
        nodes["CalibLensDistortionValue"] = Node(
            lambda: (*lens.distortion, *[0.0] * 8)[int(terms.value[-1])], writable=False
        )
    return nodes
