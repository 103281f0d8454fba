"""All talk with a SQL engine."""
