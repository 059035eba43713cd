"""From an ONNX graph to the compiler's own."""
