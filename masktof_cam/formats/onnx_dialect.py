"""The ONNX that our graphs are written in, which onnxruntime 1.11 and TensorRT 8.2 both read."""

OPSET = 13
IR_VERSION = 7
#: A Slice that ends here or later runs to the end of any frame.
TO_THE_END = 2**31 - 1
