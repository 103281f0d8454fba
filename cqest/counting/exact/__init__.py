"""Exact counts, and answers by their rank."""
