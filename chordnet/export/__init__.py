"""Export to ONNX, to torch's pt2 and for the Hub. docs/reference/exports.md describes the files."""

from chordnet.export.formats import export_model, export_stream, load_pt2
from chordnet.export.program import FORMAT_VERSION

__all__ = ["FORMAT_VERSION", "export_model", "export_stream", "load_pt2"]
