"""Rewrites that keep the answers, one a file. Each says when it is safe, and otherwise falls back."""
