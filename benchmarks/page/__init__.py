"""The parts of the results page and of the README's headlines. benchmarks/results.py writes both."""
