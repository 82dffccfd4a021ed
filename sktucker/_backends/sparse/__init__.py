"""The back end for sparse tensors in memory."""
