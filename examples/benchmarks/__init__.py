"""Benchmarks. Run `python -m examples.benchmarks --help` in the checkout."""
