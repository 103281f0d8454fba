from tests.test_docs import ROOT, examples


def test_the_recipe_counts_the_pairs_in_each_team(spark, capsys):
    blocks = [code for _, _, code, _ in examples(ROOT / "docs/recipes.md", left_out=())]
    names = {"spark": spark}
    exec(blocks[0] + blocks[-1], names)
    spark.catalog.dropTempView("batted")
    pairs = (names["batting"].groupby("teamID").size() ** 2).sum()
    assert f"{pairs:,}" in capsys.readouterr().out
