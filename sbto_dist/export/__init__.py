"""A controller as files for other programs: an object for C, and a graph for ONNX."""
