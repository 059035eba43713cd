"""A GPU behind the fake libcuda. It runs, on the host, the very code that the PTX was made from."""

import ctypes
import re

from masktof_cam.compiler.codegen import machine_code
from masktof_cam.compiler.runtime import cuda

_REGISTERS = ("ctaid.x", "ctaid.y", "tid.x", "tid.y")
#: A GPU faults on a pair of values that does not start on a multiple of its size. A CPU does not.
_ALIGNMENT_CHECK = """
define internal void @require_even(i64 %address, i64 %size) {
%rest = urem i64 %address, %size
%is_odd = icmp ne i64 %rest, 0
br i1 %is_odd, label %odd, label %even
odd:
call void @llvm.trap()
unreachable
even:
ret void
}
declare void @llvm.trap()"""


def _with_alignment_check(access):
    address = f"%at{access.start()}"
    return (
        f"{address} = ptrtoint {access[1]} to i64\n"
        f"call void @require_even(i64 {address}, i64 {access[2]})\n{access[0]}"
    )


def for_the_host(text):
    """Each kernel takes its thread's position as a last argument, and gets a `launch_` wrapper."""
    text = re.sub(r"declare i32 @llvm.nvvm.*\n", "", text)
    text = text.replace(" addrspace(4)", "").replace("addrspacecast", "bitcast")
    text = text.replace("@weights = ", "@weights = internal ")
    for place, register in enumerate(_REGISTERS):
        text = re.sub(
            rf"(%\w+) = call i32 @llvm.nvvm.read.ptx.sreg.{register}\(\)",
            rf"\1_at = getelementptr i32, i32* %at, i64 {place}\n\1 = load i32, i32* \1_at",
            text,
        )
    pairs = r"(?m)^.*, (float\* %\w+(?=, align 8)|half\* %\w+(?=, align 4)), align (\d)$"
    text, wrappers = re.sub(pairs, _with_alignment_check, text), [_ALIGNMENT_CHECK]
    for name, listed in re.findall(r"define ptx_kernel void @(\w+)\((.*?)\)", text):
        types = [parameter.split()[0] for parameter in listed.split(", ")]
        wrappers.append(f"define void @launch_{name}(i8** %arguments, i32* %at) {{")
        for n, kind in enumerate(types):
            wrappers += [
                f"%s{n} = getelementptr i8*, i8** %arguments, i64 {n}",
                f"%p{n} = load i8*, i8** %s{n}",
                f"%q{n} = bitcast i8* %p{n} to {kind}*",
                f"%a{n} = load {kind}, {kind}* %q{n}",
            ]
        arguments = ", ".join(f"{kind} %a{n}" for n, kind in enumerate(types))
        wrappers.append(f"call void @{name}({arguments}, i32* %at)\nret void\n}}")
    # Optimising a net that is written out in full would take ten times as long as running it.
    on_host = r"define void @\1(\2, i32* %at) noinline optnone"
    text = re.sub(r"define ptx_kernel void @(\w+)\((.*?)\)", on_host, text)
    return "\n".join([text, *wrappers])


class FakeGpu:
    def __init__(self, path, monkeypatch):
        self._library, self._texts, self._loaded = ctypes.CDLL(str(path)), {}, {}
        #: Changes the code's text, to stand in for a GPU that computes wrongly.
        self.spoil = str

        def translate(text, target):
            ptx = machine_code.machine_code(text, target)
            self._texts[ptx] = text
            return ptx

        monkeypatch.setattr(cuda, "machine_code", translate)
        monkeypatch.setenv("MASKTOF_CUDA_LIBRARY", str(path))
        self._finder = ctypes.CFUNCTYPE(ctypes.c_void_p, *[ctypes.c_char_p] * 2)(self._find_kernel)
        ctypes.c_void_p.in_dll(self._library, "fake_find_kernel").value = ctypes.cast(
            self._finder, ctypes.c_void_p
        ).value

    def _find_kernel(self, ptx, name):
        if b".visible .entry " + name + b"(" not in ptx:
            return None
        if ptx not in self._loaded:
            text = for_the_host(self.spoil(self._texts[ptx]))
            self._loaded[ptx] = machine_code.LoadedCode(text, machine_code.host_targets()[-1])
        return self._loaded[ptx].address_of("launch_" + name.decode())

    def _variable(self, name):
        return (ctypes.c_long if name.endswith("bytes") else ctypes.c_int).in_dll(
            self._library, "fake_" + name
        )

    def __getitem__(self, name):
        return self._variable(name).value

    def __setitem__(self, name, value):
        self._variable(name).value = value
