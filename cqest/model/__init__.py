"""Frozen data that the other layers pass around: queries, options, plans, results and errors."""
