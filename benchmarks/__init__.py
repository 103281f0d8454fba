"""Measurements of speed and of the guarantee. See README.md in this folder."""
