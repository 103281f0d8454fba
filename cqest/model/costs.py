"""What things cost. The constants steer choices of plan and method, and never bear on a result's guarantee.

A name that ends in `_WORK` is in *steps* of roughly a nanosecond or two, such as one row pushed through a
node. Work is counted and never timed, so that choices depend on the seed and the data alone. A name that
ends in `_BYTES` is in bytes. The comment says what each is for one of.
"""

# Conditions that are tested on values.
COMPARE_WORK = 3  # a comparison of two codes
LOOKUP_WORK = 15  # a column of a row that is looked up in a table
PREDICATE_WORK = 100  # a row on which the database evaluates a condition

# The multiway join, and the bags that it builds.
JOIN_CHUNK_WORK = 30_000  # a chunk of partial answers
JOIN_CANDIDATE_WORK = 4  # a candidate value, in one table
JOIN_ROW_WORK = 30  # a partial answer that is kept
BAG_ROW_WORK = 200  # a row of a bag that is joined, sorted and weighed
BAG_CANDIDATE_WORK = 25  # a candidate that is tried for a bag
BAG_ROW_BYTES = 48  # a row of a bag, while it is sorted and weighed
BAG_CELL_BYTES = 16  # a column of that row
TABLE_ROW_BYTES = 8  # a row of a table or a bag that a plan keeps
TABLE_CELL_BYTES = 6  # a column of that row, with its share of the indexes
RANGE_RANK_WORK = 100  # a row of a tree of ranges that is found by its number, on one edge
RANGE_BYTES = 64  # a range that such a tree keeps, while it is put in order
RANGE_ROW_BYTES = 16  # a row of the blocks that those ranges lie in
RANGE_LEVEL_WORK = 30  # a row or a probe, on one level of a range index

# Testing whether given values are an answer.
SEARCH_WORK = 1_000  # an existential variable of a row, as a first guess
ORDERED_SEARCH_SPEEDUP = 8  # a ratio: answers in order against scattered ones
ACCEPT_ROW_WORK = 2  # a row of the automaton, for 64 trees
ACCEPT_NODE_WORK = 10_000  # a node, for 64 trees

# Exact counts.
SUBSET_ROW_WORK = 50  # a row, before the subset construction can say what the rest would cost
SUM_PASS_ROWS = 100  # in rows of Python's integers: the fixed cost of a pass over a node
SUM_KEY_BYTES = 8  # a sum: of a join key's value, or of the rows before one row
RANK_BYTES = 16  # an answer of a union's branch that is listed

# The walk over bags.
BAG_STEP_WORK = 40_000  # a bag, for a batch
BAG_TRIAL_WORK = 40  # a bag, for a trial
TRIAL_START_WORK = 10  # a trial
WALK_TO_END_WORK = 500_000  # the trials that pass, in a count at the usual epsilon and delta

# The walk over an automaton.
WALK_NODE_WORK = 100_000  # a node, for a batch
WALK_TRIAL_WORK = 100  # a node, for a trial
WALK_ENTRY_WORK = 15  # a live state or row of a trial
WALK_ENTRY_BYTES = 64  # the same
WALK_STATE_BYTES = 24  # a state of a node, with its weight and its range of rows

# The FPRAS.
SKETCH_SETUP_WORK = 300  # a row, before the FPRAS can say what the rest would cost
SKETCH_INDEX_WORK = 20  # a row that is indexed
SKETCH_INDEX_BYTES = 60  # the same
SKETCH_SPLIT_WORK = 40_000  # a pass over a split: what Python adds
SKETCH_SPLIT_BYTES = 300  # a split at one position
SKETCH_WEIGH_WORK = 25  # a row or a state that is weighed
SKETCH_ROW_WORK = 3  # a row that matches
SKETCH_TREE_WORK = 50  # a tree that is listed
SKETCH_DRAW_WORK = 110  # a tree that is drawn
SKETCH_UNSEEN_DRAW_WORK = 300  # the same, at a node where the survey saw none
SKETCH_PROBE_WORK = 5  # a state of a drawn child
SKETCH_CONTEXT_WORK = 1_000  # a row: what may be spent on counting contexts
SKETCH_COUNT_WORK = 5  # a tree whose exact count is a word
SKETCH_BIG_COUNT_WORK = 60  # a tree whose exact count is a Python integer
SKETCH_CLASS_BYTES = 64  # a class of trees
SKETCH_RECORD_BYTES = 112  # a back-pointer, held in pieces and then once more as a whole
STEER_NODE_WORK = 1_000  # a node of a steered trial
STEER_ROW_WORK = 12  # a row or a state that the trial visits there
STEER_DRAW_WORK = 100  # a candidate that it draws there
STEER_REPLAY_WORK = 10_000  # a replay: what Python adds
FROZEN_ENTRY_BYTES = 32  # a row of a frozen sketch, or a state of one of its classes
KERNEL_CALL_WORK = 50_000_000  # a call of a kernel, between two looks at the clock

# Statements that run inside the database, when the keys do not fit in memory.
ENGINE_ROW_WORK = 200  # a row that is scanned, joined and grouped
ENGINE_JOINED_WORK = 30  # a row of the join, when the query runs as it is written
ENGINE_TRIAL_WORK = 10_000  # a trial, beside its share of the scans

# The race.
ANSWER_WORK = 100  # an answer of a sample: what it adds to the first budget
ANSWER_BYTES = 64  # the same, beside its columns
BATCH_WORK = 2e8  # a batch of trials, at most
THREAD_WORK = 5e5  # a batch of trials, at least, if it is to get a thread
AUDIT_WORK = 2e9  # an audit of a steered walk, at most
TRIAL_STEP_BYTES = 16  # a step of a batch of trials, at worst
AUDIT_STEP_BYTES = 2  # a step of an audit, at worst

# Aggregates.
GROUP_ROW_WORK = 40  # a row that carries a group's key from one table to the next
GROUP_ROW_BYTES = 64  # the same
GROUP_TRIAL_WORK = 200  # a trial that is put in its group
GROUP_BET_BYTES = 600  # a group that has intervals
GROUP_PASS_WORK = 30_000  # a table, in the sum for one value of some keys
GROUP_SUM_WORK = 2  # a row in that sum
REACH_EDGE_BYTES = 24  # a row that distinct values are pushed through
ENGINE_GROUP_WORK = 10  # a row of a join that the engine aggregates

# The models of cqest.automata.
DFA_ROW_WORK = 10  # a transition at one position
WORD_POSITION_BYTES = 2_000  # a position of a word
TREE_TRANSITION_BYTES = 400  # a transition of a tree automaton
TREE_SPLIT_BYTES = 200  # a way to split a size between two children
NESTED_TRANSITION_BYTES = 700  # a transition made from nested words
CIRCUIT_ROW_BYTES = 200  # a row made from a circuit
LETTER_PREFIX_WORK = 1_000  # a prefix, when an alphabet is split into classes
LETTER_PREFIX_BYTES = 400  # the same
LETTER_PAIR_WORK = 500  # a class of letters with a set of states
LETTER_PAIR_BYTES = 200  # the same
LETTER_POSITION_WORK = 300_000  # a position, for a run or a block of trials: what Python adds
LETTER_DRAW_WORK = 200  # a word that is drawn
LETTER_CELL_WORK = 10  # a transition, for that word

# Routes: what the engine does, against what cqest would spend from the scan to the result.
ROUTED_ROWS = 50_000  # in rows: a query or a table with fewer is read as it is
ROUTED_INTEGER_ROWS = 400_000  # the same, for a count on integer keys alone
UNKNOWN_ROWS = 1_000_000  # in rows: a guess at a source that has no hints
LATE_SAMPLE_ROWS = 20_000  # in rows: for a larger sample, fetching its rows reads most of a table
CACHED_GROUPS = 20_000  # in groups: up to here the engine groups rows faster than it exports them
SUM_ROW_WORK = 15  # a row of dense integers that is exported and summed
EXPORT_ROW_WORK = 40  # a row of other keys that is exported, coded and summed
INDEX_ROW_WORK = 100  # a row that is exported, ranked and indexed
COLLECT_ROW_WORK = 100  # a row that Spark sends to its driver
ENGINE_PROBE_WORK = 8  # a row that the engine tests against a small table
ENGINE_JOIN_WORK = 10  # a row of a join in the engine
ENGINE_BUILD_WORK = 60  # a row of a hash table there
ENGINE_DISTINCT_WORK = 40  # a row under its DISTINCT
ENGINE_PREDICATE_WORK = 40  # a joined row on which it tests a condition
ENGINE_STATEMENT_WORK = 20_000_000  # a second look at the tables, however small
ENGINE_ROW_BYTES = 128  # a row of its hash tables, with room to spare
CODE_BYTES = 4  # a key of a row

# An index.
HELD_ROWS = 4_000_000  # in rows: up to here, filtering held tables is quicker than any route
PROBED_ROWS = 1_000_000  # in rows: up to here, reading held tables is about as quick as probing them
HELD_KEY_BYTES = 10  # a row of a key, with its order and a filter's column
HELD_VALUE_BYTES = 32  # a row of a column that a sample shows
CHOSEN_ROW_BYTES = 10  # a row of a held table, while it is filtered
ROW_TEST_WORK = 0.3  # a row that is tested against a range, in a scan
ASKING_WORK = 1_500_000  # a statement that evaluates a condition
READ_SUM_ROW_WORK = 4  # a row of a sum that is not probed
READ_ROW_WORK = 12  # a row of any other query
PROBED_ANYWAY_WORK = 1_500_000  # so little listing is done whatever else would cost
PROBE_CALL_WORK = 10_000  # a step or a test, for a batch of probes
PROBE_START_WORK = 15  # a trial
PROBE_STEP_WORK = 25  # a probe that looks up its partners
PROBE_TEST_WORK = 8  # a probe that reads a column
PROBE_ROW_WORK = 8  # a partner that is listed
LISTED_ROW_WORK = 30  # a listed answer that is kept
