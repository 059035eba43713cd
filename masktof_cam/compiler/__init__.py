"""Compiles an ONNX graph of image operators into a few loops. `program.compile()` is the way in.

`graph/` lowers ONNX to simple nodes, `plan/` groups those into stages, `codegen/` writes each stage
as LLVM IR, and `runtime/` runs the result on a CPU or a GPU.
"""
