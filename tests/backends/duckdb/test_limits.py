"""Each endless scan here would take hours, so a test that returns at all has stopped it."""

import asyncio
import os
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from cqest.model.errors import LimitError
from cqest.runtime.control import Control, OutOfTime
from tests.backends.duckdb.queries import atom, decode_rows, load, query, rows_of
from tests.backends.duckdb.test_connection import api, count, pending, rows  # noqa: F401

ENDLESS = {
    "count": query([], atom("range(10000000000000)", where="hash(range) = 1")),
    "scan": query(["BIGINT"], atom("range(10000000000000)", {0: "range"}, where="hash(range) = 1")),
}


def press_ctrl_c_soon():
    threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()


@pytest.fixture(autouse=True)
def ctrl_c_raises():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


@pytest.fixture(params=["no transaction", "transaction"])
def connection(request, conn):
    yield request.getfixturevalue("pending") if request.param == "transaction" else conn
    assert conn.sql("SELECT 1").fetchall() == [(1,)]
    assert rows(conn, "(SELECT 1::BIGINT x)") == 1


@pytest.mark.usefixtures("api")
@pytest.mark.parametrize(("kind", "threads"), [("count", 1), ("scan", 1), ("scan", 2)])
def test_timeout(connection, kind, threads):
    connection.execute(f"SET threads = {threads}")
    with pytest.raises(OutOfTime, match="raise timeout"):
        load(connection, ENDLESS[kind], Control(timeout=0.05))


@pytest.mark.skipif(os.name == "nt", reason="os.kill ends the process there")
@pytest.mark.parametrize(("kind", "threads"), [("count", 1), ("scan", 1), ("scan", 2)])
def test_ctrl_c(connection, kind, threads):
    connection.execute(f"SET threads = {threads}")
    with pytest.raises(KeyboardInterrupt):
        press_ctrl_c_soon()
        load(connection, ENDLESS[kind])


@pytest.mark.skipif(os.name == "nt", reason="os.kill ends the process there")
def test_an_event_loop_still_hears_of_the_signal(conn):
    receiver, sender = socket.socketpair()
    with receiver, sender:
        sender.setblocking(False)
        previous = signal.set_wakeup_fd(sender.fileno())
        try:
            with pytest.raises(KeyboardInterrupt):
                press_ctrl_c_soon()
                load(conn, ENDLESS["scan"])
        finally:
            assert signal.set_wakeup_fd(previous) == sender.fileno()
        assert receiver.recv(1, socket.MSG_DONTWAIT) == bytes([signal.SIGINT])


@pytest.mark.skipif(os.name == "nt", reason="event loops have no signal handlers there")
def test_an_event_loop_does_not_take_a_timeout_for_ctrl_c(pending):  # noqa: F811
    async def main():
        pressed = []
        asyncio.get_running_loop().add_signal_handler(signal.SIGINT, pressed.append, True)
        with pytest.raises(OutOfTime):
            load(pending, ENDLESS["scan"], Control(timeout=0.05))
        await asyncio.sleep(0.01)
        return pressed

    assert asyncio.run(main()) == []


def test_a_timeout_inside_a_udf_keeps_the_transaction(pending):  # noqa: F811
    pending.execute("SET threads = 1")
    pending.create_function("slow", lambda x: time.sleep(0.005) or x, ["BIGINT"], "BIGINT")
    with pytest.raises(OutOfTime):
        load(pending, query([], atom("range(120)", where="slow(range) > 0")), Control(timeout=0.05))


@pytest.mark.skipif(os.name == "nt", reason="os.kill ends the process there")
def test_ctrl_c_inside_a_python_source_keeps_the_transaction(pending):  # noqa: F811
    def press(x):
        os.kill(os.getpid(), signal.SIGINT)
        return x

    pending.execute("SET threads = 1")
    pending.create_function("press", press, ["BIGINT"], "BIGINT")
    with pytest.raises(KeyboardInterrupt):
        load(pending, query([], atom("range(1)", where="press(range) > 0")))


def test_timeout_on_another_thread(conn):
    with ThreadPoolExecutor(1) as pool, pytest.raises(OutOfTime):
        pool.submit(load, conn, ENDLESS["scan"], Control(timeout=0.05)).result()


def test_timeout_on_another_thread_keeps_the_transaction(pending):  # noqa: F811
    trickle = query(["BIGINT"], atom("range(10000000000000)", {0: "range"}, where="hash(range) % 50 = 1"))
    with ThreadPoolExecutor(1) as pool, pytest.raises(OutOfTime):
        pool.submit(load, pending, trickle, Control(timeout=0.05)).result()


@pytest.mark.parametrize(("type_", "column"), [("BIGINT", "range"), ("VARCHAR", "range::VARCHAR")])
def test_a_scan_that_does_not_fit(connection, type_, column):
    connection.execute("SET memory_limit = '20MiB'")
    with pytest.raises(LimitError, match=r"the scan of big needs .* memory limit is 20 MiB"):
        load(connection, query([type_], atom("range(10000000000000)", {0: column}, name="big")))


def test_a_sample_that_does_not_fit(conn):
    conn.execute("SET memory_limit = '20MiB'; CREATE TABLE t AS SELECT repeat('x', 10000) AS s")
    with pytest.raises(LimitError, match="the sample needs"):
        decode_rows(load(conn, rows_of(conn, "t")), [0] * 10000)


def test_duckdb_running_out_of_memory(conn):
    conn.execute("SET memory_limit = '20MiB'; SET temp_directory = ''")
    with pytest.raises(LimitError, match="the scan of t does not fit in memory"):
        rows(conn, "(SELECT len(list(range)) AS x FROM range(1000000000))")
