"""The commands of the `cqest` program, one a file, and what they share."""
