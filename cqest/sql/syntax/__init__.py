"""What can be said of a query from its tree alone, before any column has a meaning."""
