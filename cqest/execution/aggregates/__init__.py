"""Computes the cells of an aggregate query for each group: exactly, by least ranks, or by the walk."""
