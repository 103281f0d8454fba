"""From Spark's SQL to a sqlglot tree, which is trusted only if Spark reads it as it reads the text."""
