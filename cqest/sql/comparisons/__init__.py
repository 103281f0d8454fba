"""Rewrites of one condition as comparisons. `links` applies them, and the `rules` build on that."""
