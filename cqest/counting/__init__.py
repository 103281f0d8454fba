"""The integer automaton, and the three methods that count and sample it."""
