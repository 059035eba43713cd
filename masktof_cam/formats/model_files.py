"""An ONNX model and what it says about itself."""

from __future__ import annotations

import base64
import dataclasses
import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from masktof_cam.errors import MaskTofError, check_format_version, first_line
from masktof_cam.formats.mask_files import read_mask_npy
from masktof_cam.formats.mask_patterns import PATTERNS, pattern_mask
from masktof_cam.optics.mask import Mask

FORMAT_VERSION = 2
METADATA_KEY = "masktof"
#: The constant in a graph that scales its smoothing. Nets with the earlier head lack it.
SMOOTHING_NAME = "smoothing"
SHIPPED_MODELS = ("fast", "quality", "open-fast", "open")
TOFNET = "tofnet"
SHIPPED_MASKS = {"default": "mask.npy", "mixed": "masks/mixed.npy"}
LOG_FATAL_ONLY = 4  # its own log would repeat, over several lines, each error that we report


@dataclass(frozen=True)
class Neighbourhood:
    """The nearby depths that a net may move a point to. Distances are in blocks."""

    extreme_radii: tuple[int, ...]  # the nearest and the farthest depth within each radius
    mean_radii: tuple[int, ...]
    tap_distances: tuple[int, ...]  # the blocks this far away, in eight directions

    @property
    def candidate_count(self) -> int:
        taps = 8 * len(self.tap_distances)
        return 2 * len(self.extreme_radii) + len(self.mean_radii) + taps


@dataclass(frozen=True)
class ModelInfo:
    architecture: str
    mask: Mask | None
    #: Only for a choosing net of format 1.
    neighbourhood: Neighbourhood | None
    gflop_at_vga: float
    parameters: int
    made_by: str
    #: What an imported paper net reads in place of the mask: one 9T x 9T tile.
    glass_logits: np.ndarray | None = field(default=None, repr=False)
    #: How many descriptors of each pixel's aperture a graph of format 2 takes.
    aperture_terms: int = 0
    #: The paper's nets give no confidence, and are stored as format 1.
    format_version: int = FORMAT_VERSION
    #: If so, `mask` is only the one that is meant where a registration names none.
    takes_any_mask: bool = False

    @property
    def interface(self) -> tuple[list[str], list[str]]:
        """The names of the graph's inputs and outputs."""
        is_masked, outputs = self.mask is not None, ["refined_mm", "confidence"]
        if self.format_version > 1:
            inputs = ["depth_mm", "amplitude", *(["throughput"] if is_masked else [])]
            return inputs + (["apertures"] if self.aperture_terms else []), outputs
        if self.neighbourhood is None:
            beside = "amplitude" if self.architecture == TOFNET else "mosaic"
            return ["depth_mm", beside], outputs[:1]
        return ["depths_mm", "contrast"] + (["apertures"] if is_masked else []), outputs

    def takes(self, mask: Mask) -> bool:
        return self.takes_any_mask or bool(self.mask and self.mask.identity == mask.identity)

    def to_json(self) -> str:
        logits = self.glass_logits
        return json.dumps(
            {
                "format_version": self.format_version,
                "aperture_terms": self.aperture_terms,
                "architecture": self.architecture,
                "mask": self.mask and self.mask.to_json(),
                "takes_any_mask": self.takes_any_mask,
                "neighbourhood": self.neighbourhood and dataclasses.asdict(self.neighbourhood),
                "gflop_at_vga": self.gflop_at_vga,
                "parameters": self.parameters,
                "made_by": self.made_by,
                "glass_logits_base64": None
                if logits is None
                else base64.b64encode(logits.astype("<f4").tobytes()).decode(),
            }
        )

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> ModelInfo:
        mask = Mask.from_json(stored["mask"]) if stored["mask"] else None
        around, logits = stored["neighbourhood"], None
        if mask and stored["glass_logits_base64"]:
            packed = base64.b64decode(stored["glass_logits_base64"])
            logits = np.frombuffer(packed, "<f4").reshape(mask.glass.shape)
        terms = int(stored.get("aperture_terms", 0))
        if terms not in (0, 4, 8):
            raise ValueError(f"aperture_terms is {terms}")
        return cls(
            str(stored["architecture"]),
            mask,
            Neighbourhood(**{key: tuple(around[key]) for key in around}) if around else None,
            float(stored["gflop_at_vga"]),
            int(stored["parameters"]),
            str(stored["made_by"]),
            logits,
            terms,
            int(stored["format_version"]),
            stored.get("takes_any_mask") is True and mask is not None and logits is None,
        )


@dataclass(frozen=True)
class Model:
    name: str
    path: Path
    info: ModelInfo


def import_onnxruntime() -> ModuleType:
    # Otherwise it stores a device id and queues events under the user's home.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    try:
        import onnxruntime
    except ImportError as error:
        raise MaskTofError(
            f"onnxruntime did not import ({error}). Run: pip install onnxruntime. "
            "On a Jetson, install the GPU wheel as docs/jetson.md describes."
        ) from error
    return onnxruntime


def _read_graph(path: Path) -> tuple[dict[str, str], tuple[list[str], ...]]:
    """The metadata, and the names of the inputs and outputs."""
    onnxruntime = import_onnxruntime()
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.intra_op_num_threads, options.log_severity_level = 1, LOG_FATAL_ONLY
    try:
        session = onnxruntime.InferenceSession(
            str(path), options, providers=["CPUExecutionProvider"]
        )
    except Exception as error:  # its errors share no base class
        raise MaskTofError(f"{path} does not load as an ONNX model: {first_line(error)}") from error
    names = [[end.name for end in ends] for ends in (session.get_inputs(), session.get_outputs())]
    return dict(session.get_modelmeta().custom_metadata_map), tuple(names)


def models_folder() -> Path:
    """Inside the package once installed; beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "models" if (package / "models").is_dir() else package.parent / "models"


def load_mask(name: str | Path | None = None, tile_px: int = 8, seed: int = 0) -> Mask:
    """Reads MASK wherever one is named: a shipped mask, a file, a model's, or a pattern."""
    name = str(name or "default")
    if name in SHIPPED_MASKS:
        return read_mask_npy(models_folder() / SHIPPED_MASKS[name])
    is_npy, is_onnx = (name.lower().endswith(suffix) for suffix in (".npy", ".onnx"))
    # `open` is a pattern first, as the model of that name has no mask.
    if not (is_npy or is_onnx) and (pattern := pattern_mask(name, tile_px, seed)):
        return pattern
    if is_onnx or name in SHIPPED_MODELS:
        if (mask := load_model(name).info.mask) is None:
            raise MaskTofError(f"The model {name} is for a camera with no mask.")
        return mask
    if is_npy or Path(name).is_file():
        return read_mask_npy(Path(name))
    known = ", ".join((*SHIPPED_MASKS, *PATTERNS))
    raise MaskTofError(f"Unknown mask {name!r}. Use {known}, a .npy file or a model.")


def load_model(name: str | Path) -> Model:
    """One of `SHIPPED_MODELS`, or the path of an ONNX file."""
    path = models_folder() / f"{name}.onnx" if name in SHIPPED_MODELS else Path(name)
    if not path.is_file():
        raise MaskTofError(
            f"No model {str(name)!r}. Use {', '.join(SHIPPED_MODELS)}, or an ONNX file's path."
        )
    metadata, interface = _read_graph(path)
    if METADATA_KEY not in metadata:
        raise MaskTofError(
            f"{path} has no masktof-cam metadata. Make models with `train` or `model import`."
        )
    try:
        stored = json.loads(metadata[METADATA_KEY])
        check_format_version(stored["format_version"], FORMAT_VERSION, path)
        info = ModelInfo.from_json(stored)
    except (KeyError, TypeError, ValueError) as error:
        raise MaskTofError(f"The metadata in {path} is damaged: {error!r}.") from error
    if interface != info.interface:
        raise MaskTofError(
            f"The graph in {path} does not match its metadata: it has {interface[0]} to "
            f"{interface[1]}, not {info.interface[0]} to {info.interface[1]}. Export it again."
        )
    return Model(str(name), path, info)
