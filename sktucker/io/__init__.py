"""Read and write ``.tns`` files: FROSTT's and SPLATT's format, and Tensor Toolbox's."""

from sktucker.io._read import read_tns
from sktucker.io._write import write_tns

__all__ = ["read_tns", "write_tns"]
