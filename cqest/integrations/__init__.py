"""cqest from SQL, in notebooks and in optimizer experiments, on the public API alone."""
