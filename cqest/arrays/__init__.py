"""Kernels over plain arrays, which know nothing of queries."""
