"""From coded relations to automata and walks, chosen by the data."""
