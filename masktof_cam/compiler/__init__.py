"""Compiles an ONNX graph of images into a few fused loops. It knows nothing of depth."""
