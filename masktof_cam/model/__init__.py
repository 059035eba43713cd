"""The nets that we ship: what they see, their layers, and their export to ONNX."""
