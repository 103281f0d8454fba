"""Build edge(src, dst): a seeded directed graph with skewed degrees, without loops or repeated edges.

Both ends of an edge are drawn by the same power law, as in Chung and Lu's model of random graphs.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa

from datasets.layout import argument_parser, build

BLOCK_EDGES = 1 << 20


def _path(hops: int) -> str:
    joins = (f" JOIN edge e{hop + 1} ON e{hop + 1}.src = e{hop}.dst" for hop in range(1, hops))
    return "FROM edge e1" + "".join(joins)


WORKLOADS = {
    "projections": {
        **{f"hops{hops}": f"SELECT DISTINCT e1.src, e{hops}.dst {_path(hops)}" for hops in (2, 3, 4)},
        "star3": (
            "SELECT DISTINCT a.dst, b.dst, c.dst FROM edge a JOIN edge b USING (src) JOIN edge c USING (src)"
        ),
        "walks8": f"SELECT count(*) {_path(8)}",
    },
    "queries": {"triangles": f"SELECT count(*) {_path(3)} WHERE e3.dst = e1.src"},
}


def edge_blocks(edges: int, *, degree: int = 10, skew: float = 0.6, seed: int = 0) -> Iterator[pa.Table]:
    """Exactly `edges` edges. The vertex of rank r is an end of about r ** -skew as many as the first.

    Each block has its own range of sources, so repeats are removed within a block and memory stays small.
    """
    vertices = max(edges // degree, math.isqrt(4 * edges) + 2)
    random = np.random.default_rng(seed)
    names = random.permutation(vertices).astype(np.int32)  # Hubs must not be the lowest numbers.

    def share_below(rank: int) -> float:
        return (rank / vertices) ** (1 - skew)

    def draw_ranks(low: int, high: int, size: int) -> np.ndarray:
        shares = random.uniform(share_below(low), share_below(high), size)
        return np.clip((vertices * shares ** (1 / (1 - skew))).astype(np.int64), low, high - 1)

    blocks = math.ceil(edges / BLOCK_EDGES)
    ends = sorted({math.ceil(vertices * (block / blocks) ** (1 / (1 - skew))) for block in range(blocks + 1)})
    written = 0
    for low, high in pairwise(ends):
        # Hubs may want more edges than there are vertices; later blocks make up for them.
        quota = min(round(edges * share_below(high)) - written, (high - low) * (vertices - 1) // 2)
        pairs = np.empty(0, np.int64)
        while missing := quota - len(pairs):
            sources, targets = draw_ranks(low, high, missing), draw_ranks(0, vertices, missing)
            fresh = np.sort((sources * vertices + targets)[sources != targets])
            fresh = fresh[np.diff(fresh, prepend=-1) > 0]
            places = np.searchsorted(pairs, fresh)
            unseen = places == np.searchsorted(pairs, fresh, side="right")
            pairs = np.insert(pairs, places[unseen], fresh[unseen])
        written += quota
        yield pa.table({"src": names[pairs // vertices], "dst": names[pairs % vertices]})


def fill(conn: duckdb.DuckDBPyConnection, scratch: Path, *, blocks: Iterator[pa.Table]) -> None:
    conn.execute("BEGIN; CREATE TABLE edge (src INTEGER, dst INTEGER)")
    for block in blocks:
        conn.from_arrow(block).insert_into("edge")
    conn.execute("COMMIT")


def main(arguments: list[str] | None = None) -> None:
    parser = argument_parser("graph", __doc__)
    parser.add_argument("--edges", type=int, default=1_000_000, help="default: %(default)s")
    parser.add_argument("--degree", type=int, default=10, help="edges for each vertex (default: %(default)s)")
    parser.add_argument("--skew", type=float, default=0.6, help="0 is uniform (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    options = parser.parse_args(arguments)
    if options.edges < 1 or options.degree < 1 or options.seed < 0:
        parser.error("--edges and --degree must be at least 1, and --seed at least 0")
    if options.edges // options.degree >= 2**31:
        parser.error("--edges divided by --degree must be below 2**31")
    if not 0 <= options.skew <= 0.9:
        parser.error(f"--skew must be between 0 and 0.9, not {options.skew}")
    blocks = edge_blocks(options.edges, degree=options.degree, skew=options.skew, seed=options.seed)
    build(options, partial(fill, blocks=blocks), WORKLOADS)


if __name__ == "__main__":
    main()
