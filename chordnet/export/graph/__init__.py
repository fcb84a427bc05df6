"""The ONNX graph that goes from samples to a recording's whole answer.

Its arithmetic is traced from the torch functions that recognition itself calls. Only what torch cannot trace is written
again here: the loops over blocks, the recursions over time, and the step from frames to segments. Each such function
names the one in Python that it follows, and tests/export holds the two together.
"""
