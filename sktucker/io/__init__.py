"""Read and write sparse tensors as ``.tns`` text files.

Each line holds a cell's indices and then its value. FROSTT, SPLATT and Tensor Toolbox use
this format.
"""

from sktucker.io._tns import read_tns, write_tns

__all__ = ["read_tns", "write_tns"]
