import duckdb
import pytest


@pytest.fixture
def conn():
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
        yield connection
