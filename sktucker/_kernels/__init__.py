"""Kernels are compiled loops over bare arrays. They check nothing; their callers do."""
