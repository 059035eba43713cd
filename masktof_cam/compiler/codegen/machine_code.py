"""LLVM, through llvmlite 0.41 or later: text in, machine code out."""

from __future__ import annotations

import ctypes
import dataclasses
import functools
import inspect
import os
import threading
from types import ModuleType
from typing import Any, Callable

from masktof_cam.compiler import targets
from masktof_cam.compiler.codegen.cache import cached
from masktof_cam.compiler.codegen.ir import Module
from masktof_cam.compiler.limits import NotCompiledError, require
from masktof_cam.compiler.targets import Target
from masktof_cam.errors import first_line

#: Modules share one LLVM context, which is not for two threads at once.
_LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child must not inherit it from a thread that it lacks
    os.register_at_fork(
        before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release
    )
_TARGET_VARIABLE = "MASKTOF_CPU_TARGET"
_POSITION_INDEPENDENT = {"opt": 2, "reloc": "pic", "codemodel": "small"}
_NEEDED_FEATURES = (
    (targets.AVX512, ("avx512f", "avx512bw", "avx512dq", "avx512vl")),
    (targets.AVX2, ("avx2", "fma", "bmi2")),
)


@functools.lru_cache(maxsize=None)
def _llvm() -> ModuleType:
    try:
        import llvmlite.binding as llvm
    except (ImportError, OSError) as error:
        raise NotCompiledError(f"llvmlite did not import ({first_line(error)})") from error
    if llvm.llvm_version_info[0] < 20:  # later releases do this themselves, and refuse the call
        llvm.initialize()
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm


def host_targets() -> list[Target]:
    """Those that this processor runs, the quickest first."""
    llvm = _llvm()
    triple = llvm.get_process_triple()
    if triple.startswith(("aarch64", "arm64")):
        found = [targets.NEON]
    else:
        features = llvm.get_host_cpu_features() if triple.startswith("x86_64") else {}
        found = [target for target, needed in _NEEDED_FEATURES if all(map(features.get, needed))]
    if not found:
        raise NotCompiledError("this processor has none of AVX-512, AVX2 and NEON")
    if name := os.environ.get(_TARGET_VARIABLE):
        found = [target for target in found if target == targets.CPU_TARGETS.get(name)]
        require(found, f"{_TARGET_VARIABLE} is {name!r}, which this processor does not run")
    return [dataclasses.replace(target, triple=triple) for target in found]


def _loads_in_one_block() -> bool:
    """LLVM's own loader can put code gigabytes from its constants, and then aborts the process.

    llvmlite 0.42 has one that keeps them together. Before that, code must use full addresses.
    """
    return "use_lmm" in inspect.signature(_llvm().create_mcjit_compiler).parameters


def _settings(target: Target) -> dict[str, Any]:
    if target == targets.CUDA:
        return {"opt": 3}
    if _loads_in_one_block():
        return _POSITION_INDEPENDENT
    return {"opt": 2, "reloc": "static", "codemodel": "large"}


def _machine(target: Target, settings: dict[str, Any]) -> Any:
    kind = _llvm().Target.from_triple(target.triple)
    return kind.create_target_machine(target.cpu, target.features, **settings)


def _translated(text: str, target: Target, settings: dict[str, Any]) -> bytes:
    with _LOCK:
        try:
            machine, module = _machine(target, settings), _llvm().parse_assembly(text)
            module.triple, module.data_layout = target.triple, str(machine.target_data)
            module.verify()
            if target == targets.CUDA:
                return machine.emit_assembly(module).encode()
            return machine.emit_object(module)
        except RuntimeError as error:
            raise NotCompiledError(f"LLVM refused the code ({first_line(error)})") from error


def machine_code(text: str, target: Target) -> bytes:
    """To run in this process: an object file, or PTX for CUDA. It is cached."""
    settings = _settings(target)
    how = _llvm().llvm_version_info, target, settings
    return cached(repr(how) + text, lambda: _translated(text, target, settings))


def linkable_object(text: str, target: Target) -> bytes:
    return _translated(text, target, _POSITION_INDEPENDENT)


class LoadedCode:
    """Code in this process, for as long as this object lives."""

    def __init__(self, code: str | bytes, target: Target) -> None:
        """From LLVM's text, or from an object file."""
        llvm, self._object = _llvm(), machine_code(code, target) if isinstance(code, str) else code
        with _LOCK:
            try:
                llvm.check_jit_execution()
                loader = {"use_lmm": True} if _loads_in_one_block() else {}
                self._engine = llvm.create_mcjit_compiler(
                    llvm.parse_assembly(""), _machine(target, _settings(target)), **loader
                )
                self._engine.add_object_file(llvm.ObjectFileRef.from_data(self._object))
                self._engine.finalize_object()
            except (OSError, RuntimeError) as error:
                raise NotCompiledError(f"the code does not load ({first_line(error)})") from error

    def address_of(self, function: str) -> int:
        with _LOCK:
            address = self._engine.get_function_address(function)
        if not address:
            raise NotCompiledError(f"the code has no function {function}")
        return int(address)


def host_function(module: Module) -> Callable[..., None] | None:
    """Its one function, which takes addresses and counts. None where nothing can be compiled."""
    (function,) = module.functions
    try:
        # Short loops over memory gain nothing from the widest vectors.
        code = LoadedCode(str(module), host_targets()[-1])
    except NotCompiledError:
        return None
    kind = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(function.arguments))
    call: Any = kind(code.address_of(function.name))
    call.code = code  # which must live as long
    return call
