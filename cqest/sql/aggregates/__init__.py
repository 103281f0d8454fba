"""Splits an aggregate query into the join that feeds it, its cells, and the clauses that follow them."""
