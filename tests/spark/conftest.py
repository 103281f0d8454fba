import pytest

from tests.spark import local


def pytest_collection_modifyitems(config, items):
    asked = config.getoption("--spark")
    reason = (
        local.missing() if asked else "the Spark tests need Java and pyspark: python3 scripts/run.py spark"
    )
    for item in items if reason else ():
        if "spark" in item.fixturenames:
            item.add_marker(pytest.mark.skip(reason=reason))


@pytest.fixture(scope="session")
def port():
    return local.free_port()


@pytest.fixture(scope="session")
def spark(tmp_path_factory, port):
    session = local.start(tmp_path_factory.mktemp("spark"), connect_port=port, **local.QUICK)
    yield session
    session.stop()


@pytest.fixture(scope="session")
def edges(spark):
    """A view `edge(src, dst)`, and its rows."""
    rows = [(i % 7, i * i % 11) for i in range(30)]
    spark.sql("SELECT id % 7 AS src, id * id % 11 AS dst FROM range(30)").createOrReplaceTempView("edge")
    return rows


@pytest.fixture(params=["driver", "cluster"])
def route(request, spark):
    with local.settings(spark, local.IN_CLUSTER if request.param == "cluster" else {}):
        yield request.param
