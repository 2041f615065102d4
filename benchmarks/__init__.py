"""The benchmarks of jhomog. Run them with `python -m benchmarks.run`."""
