"""Count and sample the trees, words and assignments that automata, circuits and constraints accept."""
