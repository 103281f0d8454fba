"""Read automata and circuits from the files that other tools write."""
