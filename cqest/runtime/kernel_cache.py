"""Keeps compiled kernels on disk, by numba's internals. `kernel` does without it if it cannot be imported.

numba's own cache goes stale unnoticed when a kernel calls one in another file, and its shared index can
pair a signature with the wrong code when two processes compile at once. So here each compiled signature is
one file, named by a digest of everything that went into it.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import sys
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.cpu import CPUTargetOptions
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

from cqest.runtime import internals

# Up to this version, `_link` is known to need no more of numba than it loads.
_NEWEST_TESTED = (0, 68)
_announced = False


def cached_njit(function: Callable[..., Any], **options: object) -> Any:
    if hasattr(CPUTargetOptions, "no_cfunc_wrapper"):
        options["no_cfunc_wrapper"] = True  # Less to compile.
    compiled = numba.njit(function, **options)
    compiled._cache = _DiskCache(function, options)
    return compiled


class _DiskCache(NullCache):
    """Reads from all its folders, so a read-only install can ship a cache, and writes where it can.

    Whatever fails in here costs a compilation, and no more.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, object]) -> None:
        self._function = function
        self._options = options
        self._source = Path(function.__code__.co_filename).absolute()
        name = f"{self._source.stem}.{function.__name__.strip('<>')}"
        self._prefix = f"{name}.{sys.implementation.cache_tag}"

    def load_overload(self, *arguments: Any, **options: Any) -> Any:
        return _or_warn(self._load, *arguments, **options)

    def save_overload(self, *arguments: Any, **options: Any) -> None:
        _or_warn(self._save, *arguments, **options)

    def _load(self, signature: Any, context: Any) -> Any:
        name = self._file_name(signature, context.codegen())
        for folder in self._folders():
            with suppress(OSError):
                content = (folder / name).read_bytes()
                if content[:32] == hashlib.sha256(content[32:]).digest():  # Damaged code would crash LLVM.
                    return _link(content[32:], context)
        context.refresh()
        _announce(self._writable_folder() is not None)
        return None

    def _save(self, signature: Any, result: Any) -> None:
        folder = self._writable_folder()
        if folder is None or result.library.has_dynamic_globals:  # Addresses die with this process.
            return
        name = self._file_name(signature, result.codegen)
        content = dumps(result._reduce())
        unfinished = folder / f"{uuid.uuid4().hex}.tmp"
        try:
            unfinished.write_bytes(hashlib.sha256(content).digest() + content)
            unfinished.replace(folder / name)
            for other in folder.glob(f"{self._prefix}.*.kernel"):
                if other.name.split(".")[-3] != name.split(".")[-3]:
                    other.unlink()
        except OSError:
            with suppress(OSError):
                unfinished.unlink()

    def _file_name(self, signature: Any, codegen: Any) -> str:
        code = _digest(
            [numba.__version__, np.__version__, self._options, *_ingredients(self._function, set())]
        )
        variant = _digest([codegen.magic_tuple(), numba.config.BOUNDSCHECK, *_type_names(signature)])
        return f"{self._prefix}.{code}.{variant}.kernel"

    def _folders(self) -> list[Path]:
        own = f"cqest_{_digest([self._source.parent])}"
        if numba.config.CACHE_DIR:
            return [Path(numba.config.CACHE_DIR, own)]
        return [
            self._source.parent / "__pycache__",
            Path(AppDirs("numba", appauthor=False).user_cache_dir, own),
        ]

    def _writable_folder(self) -> Path | None:
        for folder in self._folders():
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                if os.access(folder, os.W_OK):
                    return folder
        return None


def _or_warn(step: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    try:
        return step(*arguments, **options)
    except Exception as error:
        warnings.warn(f"{internals.NO_KERNEL_CACHE} ({type(error).__name__})", stacklevel=1)
        return None


def _link(content: bytes, context: Any) -> Any:
    """Compiled code needs numba's runtime, but not its compiler, which is slow to import."""
    rtsys.initialize(context)
    # These are the only symbols that numba defines on import. A missing one would crash LLVM.
    if b"_numba_hashsecret" in content or numba.version_info.short > _NEWEST_TESTED:
        context.refresh()
    return CompileResult._rebuild(context, *pickle.loads(content))


def _announce(can_cache: bool) -> None:
    global _announced
    if _announced or sys.stderr is None:
        return
    _announced = True
    outlook = (
        "later runs reuse them" if can_cache else "set NUMBA_CACHE_DIR to a writable folder to keep them"
    )
    with suppress(OSError, ValueError):
        print(f"cqest: compiling kernels, which takes some seconds; {outlook}.", file=sys.stderr, flush=True)


def _digest(parts: list[object]) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _ingredients(value: Any, seen: set[int]) -> Iterator[object]:
    """What numba would freeze into compiled code for `value`: a function's code and all that it names."""
    value = getattr(value, "__wrapped__", value)  # Kernels and intrinsics.
    if isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames
        yield from _ingredients(value.co_consts, seen)
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", None)
        for item in value:
            yield from _ingredients(item, seen)
    elif isinstance(value, frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, type):
        yield value.__qualname__, getattr(value, "_fields", None), dict(getattr(value, "__members__", {}))
    elif isinstance(
        value, int | float | complex | str | bytes | np.generic | np.dtype | numba.types.Type | None
    ):
        yield value
    elif not hasattr(value, "__code__") or _is_versioned(value.__module__):
        yield getattr(value, "__name__", None)
    elif id(value) not in seen:
        seen.add(id(value))
        closure = tuple(cell.cell_contents for cell in value.__closure__ or ())
        yield from _ingredients(
            (value.__code__, value.__defaults__, closure, tuple(_globals_of(value))), seen
        )


def _globals_of(function: Any) -> Iterator[object]:
    """The globals that `function` may read, with attributes of modules, as in `streams.next_word`."""
    codes, names = [function.__code__], []
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        names += code.co_names
    scopes = [function.__globals__]
    for scope in scopes:
        for value in (scope[name] for name in names if name in scope):
            yield value
            is_own_module = isinstance(value, ModuleType) and not _is_versioned(value.__name__)
            if is_own_module and all(vars(value) is not known for known in scopes):
                scopes.append(vars(value))


def _is_versioned(module: str | None) -> bool:
    return str(module).partition(".")[0] in ("numba", "numpy")


def _type_names(types: Any) -> Iterator[object]:
    """A signature in full: the name of a named tuple's type leaves out the names of its fields."""
    for member in getattr(types, "args", types):
        yield str(member), getattr(member, "fields", None)
        if isinstance(member, numba.types.BaseTuple):
            yield from _type_names(member)
        elif isinstance(member, numba.types.List | numba.types.ListType):
            yield from _type_names([member.dtype])
