"""A real Spark on this machine. It listens on loopback alone, and has no UI."""

import importlib.util
import os
import shutil
import socket
import sys
from contextlib import contextmanager

IN_CLUSTER = {"spark.cqest.collectLimit": "0"}

# On tiny tables, compiling and replanning would take most of the time.
QUICK = {
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
    "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
}


def missing():
    """What to install before Spark can start, or None."""
    if importlib.util.find_spec("pyspark") is None:
        return 'pyspark is missing: pip install ".[spark]"'
    if not (os.environ.get("JAVA_HOME") or shutil.which("java")):
        return "Java is missing: install Java 17 or 21, such as Debian's default-jre-headless"
    return None


def start(folder, master="local[2]", *, connect_port=None, **more):
    from pyspark.sql import SparkSession

    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
    options = {
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.memory": "2g",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "OFF",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
    }
    if connect_port:
        options |= {
            "spark.plugins": "org.apache.spark.sql.connect.SparkConnectPlugin",
            "spark.connect.grpc.binding.address": "127.0.0.1",
            "spark.connect.grpc.binding.port": str(connect_port),
        }
    return SparkSession.builder.master(master).config(map=options | more).getOrCreate()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def settings(spark, values):
    before = {name: spark.conf.get(name, None) for name in values}
    try:
        for name, value in values.items():
            spark.conf.set(name, value)
        yield
    finally:
        for name, value in before.items():
            spark.conf.unset(name) if value is None else spark.conf.set(name, value)
