"""Time cqest beside DuckDB: python -m benchmarks.speed DATA."""
