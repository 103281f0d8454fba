"""cqest from SQL, in notebooks and in optimizer experiments, on the public API alone."""

from importlib import import_module
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    """After `import cqest` alone, the public modules load on first use."""
    if name not in ("optimizers", "postbound"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f"{__name__}.{name}")
