"""Writes blocks as a `Query`."""
