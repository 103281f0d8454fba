"""The procedure of Arenas, Croquevielle, Jayaram and Riveros, as they give it: `method="partition"`.

Read it in this order. tests/automata/test_partition.py checks the steps against brute force.

    Lemma 2.1: the encoding with @                    unrolling.to_binary
    Section 4: the unfolded automaton, its states sⁱ  unrolling.Unrolled, unrolling.State
    Definition 4.4: partial trees and extensions      partial_trees.extensions
    Proposition 4.3: Ñ(sⁱ)                            trees.TreeCounter._estimate
    Algorithm 1, Lemma 4.6: sampling, and rejection   trees.TreeCounter.sample
    Algorithm 2: the sketches T̃(sⁱ)                   trees.TreeCounter._sketch
    Lemma 4.5: the size of a partition                trees.TreeCounter.estimate_partition_size
    Lemma 5.2: the main path's succinct NFA           partial_trees.main_path_nfa
    Proposition 5.5: membership                       words.WordCounter._reaches
    Lemmas 5.6 and 5.9: estimates, sketches of words  words.WordCounter._estimate, _sketch
    Algorithm 3, Lemma 5.7: sampling words            words.WordCounter.sample_from_vertex
"""
