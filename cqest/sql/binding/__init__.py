"""Gives the names in a query their meaning, clause by clause, and flattens it into blocks."""
