"""Speed and memory, as ratios within one run. Run with `python -m tests.benchmarks`."""
