"""Measurements of jhomog. Run them with `python -m benchmarks.run`."""
