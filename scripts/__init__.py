"""Studies and examples. Run one from the top folder, as `python -m scripts.benchmarks.run`."""
