"""cqest on a real Spark on this machine. They need Java and the `spark` extra."""
