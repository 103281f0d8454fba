"""An index: a private copy of the tables, and what is kept of them from one query to the next."""
