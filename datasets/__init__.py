"""Scripts that build DuckDB databases to try cqest on. See README.md in this folder."""
