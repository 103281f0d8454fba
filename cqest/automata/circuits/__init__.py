"""Structured DNNF circuits, whose models are the trees of an automaton that is shaped like the vtree."""
