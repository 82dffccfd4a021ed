"""Compiled loops: arrays in, arrays out. They check nothing; their callers do."""
