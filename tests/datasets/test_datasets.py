import json

import duckdb
import numpy as np
import pyarrow as pa
import pytest

from datasets import graph, lahman, tpch


def opened(folder):
    database = folder / f"{folder.name}.duckdb"
    conn = duckdb.connect(database, read_only=True, config={"autoinstall_known_extensions": False})
    queries = [json.loads(line) for file in folder.glob("*.jsonl") for line in file.read_text().splitlines()]
    assert queries
    assert all(conn.sql(query["sql"]).columns for query in queries)
    return conn


def test_lahman(tmp_path):
    lahman.main([str(tmp_path)])
    with opened(tmp_path / "lahman") as conn:
        assert conn.sql("SELECT sum(HR) FROM Batting WHERE playerID = 'ruthba01'").fetchall() == [(714,)]
        assert len(conn.sql("SHOW TABLES").fetchall()) == 27


def test_tpch(tmp_path):
    tpch.main([str(tmp_path / "it's here"), "--scale", "0.001"])
    with opened(tmp_path / "it's here" / "tpch") as conn:
        assert conn.sql("SELECT count(*) FROM orders").fetchall() == [(1500,)]
        assert len(conn.sql("SHOW TABLES").fetchall()) == 8


@pytest.mark.parametrize(
    ("edges", "degree", "skew"), [(1, 10, 0.6), (7, 1, 0), (5000, 10, 0.6), (5000, 5000, 0.9)]
)
def test_a_graph_has_exactly_its_edges_and_no_loop(monkeypatch, edges, degree, skew):
    monkeypatch.setattr(graph, "BLOCK_EDGES", 300)
    table = pa.concat_tables(graph.edge_blocks(edges, degree=degree, skew=skew))
    pairs = list(zip(table["src"].to_pylist(), table["dst"].to_pylist(), strict=True))
    assert len(pairs) == len(set(pairs)) == edges
    assert all(source != target for source, target in pairs)


def test_a_graph_is_seeded_and_skewed():
    def edges(**options):
        return pa.concat_tables(graph.edge_blocks(50_000, **options))

    assert edges(seed=1) == edges(seed=1) != edges(seed=2)
    for end in ("src", "dst"):
        assert np.bincount(edges()[end]).max() > 300
        assert np.bincount(edges(skew=0)[end]).max() < 40


def test_a_data_set_is_replaced_only_by_force_and_only_when_complete(tmp_path, monkeypatch):
    def size():
        with opened(tmp_path / "graph") as conn:
            return conn.sql("SELECT count(*) FROM edge").fetchall()[0][0]

    def interrupted(*arguments, **options):
        raise KeyboardInterrupt

    graph.main([str(tmp_path), "--edges", "100"])
    with pytest.raises(SystemExit, match="--force"):
        graph.main([str(tmp_path), "--edges", "200"])
    assert size() == 100
    graph.main([str(tmp_path), "--edges", "200", "--force"])
    monkeypatch.setattr(graph, "fill", interrupted)
    with pytest.raises(KeyboardInterrupt):
        graph.main([str(tmp_path), "--edges", "300", "--force"])
    assert size() == 200
    assert len(list((tmp_path / "graph").iterdir())) == 3


@pytest.mark.parametrize("option", ["--edges=0", "--skew=1", "--skew=nan", "--seed=-1", "--name=../up"])
def test_bad_options_build_nothing(tmp_path, option):
    with pytest.raises(SystemExit):
        graph.main([str(tmp_path / "data"), option])
    assert not list(tmp_path.iterdir())
