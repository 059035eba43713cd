"""An ONNX model and what it says about itself."""

from __future__ import annotations

import base64
import dataclasses
import json
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from masktof_cam.errors import MaskTofError, check_format_version, first_line
from masktof_cam.formats.mask_files import read_mask_npy
from masktof_cam.optics.mask import Mask

FORMAT_VERSION = 1
METADATA_KEY = "masktof"
SHIPPED_MODELS = ("fast", "quality", "open")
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
    #: None for the paper's net, which reads absolute depth and the mask's mosaic instead.
    neighbourhood: Neighbourhood | None
    gflop_at_vga: float
    parameters: int
    made_by: str
    #: What an imported paper net reads in place of the mask: one 9T x 9T tile.
    glass_logits: np.ndarray | None = field(default=None, repr=False)

    def to_json(self) -> str:
        logits = self.glass_logits
        return json.dumps(
            {
                "format_version": FORMAT_VERSION,
                "architecture": self.architecture,
                "mask": self.mask and self.mask.to_json(),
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
        return cls(
            str(stored["architecture"]),
            mask,
            Neighbourhood(**{key: tuple(around[key]) for key in around}) if around else None,
            float(stored["gflop_at_vga"]),
            int(stored["parameters"]),
            str(stored["made_by"]),
            logits,
        )


@dataclass(frozen=True)
class Model:
    name: str
    path: Path
    info: ModelInfo


def import_onnxruntime() -> ModuleType:
    try:
        import onnxruntime
    except ImportError as error:
        raise MaskTofError(
            f"onnxruntime did not import ({error}). Run: pip install onnxruntime. "
            "On a Jetson, install the GPU wheel as docs/jetson.md describes."
        ) from error
    return onnxruntime


def read_metadata(path: Path) -> dict[str, str]:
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
    return dict(session.get_modelmeta().custom_metadata_map)


def models_folder() -> Path:
    """Inside the package once installed; beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "models" if (package / "models").is_dir() else package.parent / "models"


def load_mask(name: str | None = None) -> Mask:
    """From a `.npy` file or a model; by default, the shipped mask."""
    if not name or not (name in SHIPPED_MODELS or name.lower().endswith(".onnx")):
        return read_mask_npy(Path(name) if name else models_folder() / "mask.npy")
    mask = load_model(name).info.mask
    if mask is None:
        raise MaskTofError(f"The model {name} is for a camera with no mask.")
    return mask


def load_model(name: str | Path) -> Model:
    """`fast`, `quality`, `open`, or the path of an ONNX file."""
    path = models_folder() / f"{name}.onnx" if name in SHIPPED_MODELS else Path(name)
    if not path.is_file():
        raise MaskTofError(
            f"No model {str(name)!r}. Use {', '.join(SHIPPED_MODELS)}, none, or an "
            "ONNX file's path."
        )
    metadata = read_metadata(path)
    if METADATA_KEY not in metadata:
        raise MaskTofError(
            f"{path} has no masktof-cam metadata. Make models with `train` or `model import`."
        )
    try:
        stored = json.loads(metadata[METADATA_KEY])
        check_format_version(stored["format_version"], FORMAT_VERSION, path)
        return Model(str(name), path, ModelInfo.from_json(stored))
    except (KeyError, TypeError, ValueError) as error:
        raise MaskTofError(f"The metadata in {path} is damaged: {error!r}.") from error
