"""Measure the guarantee over many seeds: python -m benchmarks.guarantee DATA."""
