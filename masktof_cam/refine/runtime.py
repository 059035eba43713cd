"""ONNX Runtime sessions on a checked provider. Uses nothing newer than onnxruntime 1.11."""

from __future__ import annotations

import ctypes
import hashlib
import os
import time
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from masktof_cam.compiler.codegen.cache import cache_root
from masktof_cam.errors import MaskTofError, first_line, warn
from masktof_cam.formats.model_files import LOG_FATAL_ONLY, import_onnxruntime

#: Best first.
PROVIDERS = {
    "tensorrt": "TensorrtExecutionProvider",
    "cuda": "CUDAExecutionProvider",
    "cpu": "CPUExecutionProvider",
}
_INFINITY_BITS = np.float32(np.inf).view(np.uint32)
_TENSORRT_WORKSPACE_BYTES = 256 << 20
_SESSIONS: weakref.WeakSet[Any] = weakref.WeakSet()


def _keep_sessions_for_ever() -> None:
    """A session that ends waits for its threads, which a forked child does not have."""
    for session in _SESSIONS:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(session))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_keep_sessions_for_ever)


def built_in_providers() -> list[str]:
    available = import_onnxruntime().get_available_providers()
    return [name for name, full_name in PROVIDERS.items() if full_name in available]


def _library_version(library: str, function: str) -> int | None:
    try:
        return int(getattr(ctypes.CDLL(library), function)())
    except (OSError, AttributeError):
        return None


def engine_cache_folder(model: Path | bytes, sizes: dict[str, int], half_precision: bool) -> Path:
    """TensorRT does not notice a stale engine, so whatever it depends on goes into the name."""
    versions = (
        import_onnxruntime().__version__,
        _library_version("libnvinfer.so", "getInferLibVersion"),
        _library_version("libcudnn.so", "cudnnGetVersion"),
        os.uname().release if hasattr(os, "uname") else "",
    )
    graph = model.read_bytes() if isinstance(model, Path) else model
    key = hashlib.sha256(graph + repr((sorted(sizes.items()), half_precision, versions)).encode())
    return cache_root() / "tensorrt" / key.hexdigest()[:24]


def _session_options(threads: int) -> Any:
    options = import_onnxruntime().SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = threads, LOG_FATAL_ONLY
    # Idle workers would spin on the cores that capture and writing need.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    return options


class ProviderUnavailableError(MaskTofError):
    """The provider is built in, but did not start."""


class Session:
    """A model at one fixed input size, on exactly the provider that was asked for."""

    def __init__(
        self,
        model: Path | str,
        provider: str,
        sizes: dict[str, int],
        threads: int,
        half_precision: bool,
        graph: bytes | None = None,
    ) -> None:
        """`graph` is run in place of the file's own, and `model` then only names it in errors."""
        onnxruntime, options = import_onnxruntime(), _session_options(threads)
        if provider == "cpu":  # the graph's own order finds more of each input still in the cache
            options.execution_order = onnxruntime.ExecutionOrder.PRIORITY_BASED
        for axis, size in sizes.items():
            options.add_free_dimension_override_by_name(axis, size)
        chain: list[Any] = list(PROVIDERS.values())[list(PROVIDERS).index(provider) :]
        if provider == "tensorrt":
            chain[0] = (chain[0], _tensorrt_options(graph or Path(model), sizes, half_precision))
        if provider != "cpu":
            # Recent GPUs would otherwise round depth to 10 bits inside a convolution.
            os.environ.setdefault("NVIDIA_TF32_OVERRIDE", "0")
        self._provider, self._model = provider, model
        try:
            self._session = onnxruntime.InferenceSession(
                graph or str(model), options, providers=chain
            )
        except Exception as error:
            raise self._failure(first_line(error)) from error
        _SESSIONS.add(self._session)
        self._session.disable_fallback()
        active = self._session.get_providers()[0]
        if active != PROVIDERS[provider]:
            raise self._failure(f"onnxruntime chose {active}, usually as a library is missing")

    def _failure(self, reason: str) -> MaskTofError:
        if self._provider == "cpu":  # it is always there, so the fault is the file's or memory's
            if "alloc" in reason.lower():
                return MaskTofError(f"Out of memory while running {self._model}. Use less data.")
            return MaskTofError(f"The graph in {self._model} does not run: {reason}")
        return ProviderUnavailableError(
            f"The {self._provider} provider is not active: {reason}. Run `masktof-cam doctor`."
        )

    def run(self, inputs: dict[str, np.ndarray]) -> list[np.ndarray]:
        """Gives new images of the first input's size. For many frames, `bind` is quicker."""
        try:
            outputs = self._session.run(None, inputs)
        except Exception as error:
            raise self._failure(first_line(error)) from error
        planes = next(iter(inputs.values())).shape[-2:]
        if any(
            out.shape[-2:] != planes or out.dtype != np.float32 for out in map(np.asarray, outputs)
        ):
            raise MaskTofError(
                f"The graph in {self._model} does not give float32 images of its input's size."
            )
        return outputs

    def bind(
        self,
        inputs: dict[str, np.ndarray],
        constants: dict[str, np.ndarray],
        outputs: list[np.ndarray] | None = None,
    ) -> Binding:
        """Without `outputs` it runs once, so that an engine is built, or fails, before a frame."""
        if outputs is None:
            outputs = list(map(np.array, self.run({**inputs, **constants})))
        return Binding(self._session, self._model, inputs, constants, outputs)


def not_finite_error(model: Path | str) -> MaskTofError:
    return MaskTofError(
        f"{model} gave values that are not finite. Its weights are probably "
        "damaged: install or train it again."
    )


def _is_finite(image: np.ndarray) -> bool:
    # As integers, positive numbers are below infinity, NaN and anything negative: one quick pass.
    return bool(image.view(np.uint32).max() < _INFINITY_BITS or np.isfinite(image).all())


class Binding:
    """A session tied to its constants, and to buffers that it writes to."""

    def __init__(
        self,
        session: Any,
        model: Path | str,
        inputs: dict[str, np.ndarray],
        constants: dict[str, np.ndarray],
        outputs: list[np.ndarray],
    ) -> None:
        self._session, self._model, self._binding = session, model, session.io_binding()
        self._inputs, self._constants, self.outputs = inputs, constants, outputs
        self.seconds = 0.0  # that the last run spent in ONNX Runtime
        for name, array in constants.items():
            self._binding.bind_cpu_input(name, array)
        for output, array in zip(session.get_outputs(), outputs):
            self._binding.bind_output(
                output.name, "cpu", 0, np.float32, array.shape, array.ctypes.data
            )

    def run(self, inputs: dict[str, np.ndarray] | None = None) -> None:
        """By default on the inputs that it was bound with, which the caller has refilled."""
        started_s = time.perf_counter()
        try:
            # On a GPU, binding is what copies an input to the device; constants go there once.
            for name, array in (inputs or self._inputs).items():
                self._binding.bind_cpu_input(name, array)
            self._session.run_with_iobinding(self._binding)
        except Exception as error:
            raise MaskTofError(f"{self._model} failed: {first_line(error)}") from error
        self.seconds = time.perf_counter() - started_s
        if not all(map(_is_finite, self.outputs)):
            raise not_finite_error(self._model)


def _tensorrt_options(
    model: Path | bytes, sizes: dict[str, int], half_precision: bool
) -> dict[str, str]:
    cache = engine_cache_folder(model, sizes, half_precision)
    cache.mkdir(parents=True, exist_ok=True)
    if not any(cache.glob("*.engine")):
        warn(f"Building a TensorRT engine. This takes minutes, once; it is then kept in {cache}.")
    return {
        "trt_fp16_enable": str(half_precision),
        "trt_engine_cache_enable": "True",
        "trt_engine_cache_path": str(cache),
        "trt_max_workspace_size": str(_TENSORRT_WORKSPACE_BYTES),
    }
