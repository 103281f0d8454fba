"""From DuckDB's SQL to a tree: sqlglot parses, and DuckDB's own parser referees."""
