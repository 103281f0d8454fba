"""Word automata whose transitions read sets of letters that are too large to list."""
