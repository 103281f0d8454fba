"""What Spark's event log says of the jobs that have run."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any


def log_settings(folder: Path) -> dict[str, str]:
    (folder / "events").mkdir()
    return {
        "spark.eventLog.enabled": "true",
        "spark.eventLog.dir": (folder / "events").as_uri(),
        "spark.eventLog.compress": "false",
        "spark.eventLog.rolling.enabled": "false",
    }


def events(folder: Path) -> list[dict[str, Any]]:
    """Those that Spark has written in full so far, which is all of them once it has stopped."""
    (file,) = (path for path in (folder / "events").iterdir() if not path.name.startswith("."))
    with file.open(encoding="utf-8") as lines:
        return [json.loads(line) for line in lines if line.endswith("\n")]
