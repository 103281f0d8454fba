"""Aggregates: their speed beside DuckDB, their agreement with it, and how often their intervals miss."""
