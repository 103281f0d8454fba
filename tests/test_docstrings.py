"""Run every doctest in the package, and check that each public name has a whole docstring."""

import doctest
import inspect
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import cqest

PACKAGE = Path(cqest.__file__).parent
# Its example needs PostBOUND, so scripts/check_postbound.py runs it.
NEEDS_MORE = {"cqest.integrations.postbound"}
WITH_EXAMPLES = sorted(
    {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
        for path in PACKAGE.rglob("*.py")
        if ">>> " in path.read_text(encoding="utf-8")
    }
    - NEEDS_MORE
)
MODULES = ["cqest", "cqest.automata", "cqest.hypertree", "cqest.integrations.optimizers"]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in map(import_module, MODULES)
    for name in module.__all__
}
NEVER_RAISES = {"cqest.integrations.optimizers.stats_ceb_lines"}
NEVER_CONSTRUCTED = {"cqest.PreparedQuery", "cqest.automata.LetterSet"}


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_examples_give_what_they_show(name, folder, fresh_duckdb):
    # A public example gets no names for free, so that it can be pasted as it is.
    public = {f"{item.__module__}.{item.__qualname__}" for item in PUBLIC.values()}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for test in doctest.DocTestFinder().find(import_module(name)):
        if any(f"{test.name}.".startswith(f"{owner}.") for owner in public):
            test.globs = {"__name__": "__main__"}
        runner.run(test)
    assert runner.tries and not runner.failures


def entries(item, *sections):
    """The names that these sections of a docstring describe."""
    bodies = re.findall(rf"^(?:{'|'.join(sections)}):\n((?:    .*\n|\n)+)", inspect.getdoc(item) + "\n", re.M)
    return set(re.findall(r"^    \**(\w+):", "".join(bodies), re.M))


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_a_whole_docstring(name):
    item = PUBLIC[name]
    assert ">>> " in item.__doc__
    assert f"{name} " in "".join(documented_on_site()), "no page of docs/ shows it"
    if inspect.isfunction(item):
        signature = inspect.signature(item)
        assert entries(item, "Args") == set(signature.parameters)
        assert "\nReturns:\n" in inspect.getdoc(item) or signature.return_annotation == "None"
        assert entries(item, "Raises") or name in NEVER_RAISES
    elif not issubclass(item, Exception):
        if name not in NEVER_CONSTRUCTED:
            wanted = {key for key in inspect.signature(item).parameters if key[0] != "_"}
            assert entries(item, "Args", "Attributes") >= wanted
        methods = [method for key, method in inspect.getmembers(item, inspect.isfunction) if key[0] != "_"]
        assert [method for method in methods if not inspect.getdoc(method)] == []


def documented_on_site():
    for page in PACKAGE.parent.glob("docs/*.md"):
        yield from re.findall(r"^<!-- :::( .+ )-->$", page.read_text(encoding="utf-8"), re.M)


def test_import_cqest_reaches_the_public_modules():
    script = "import cqest; cqest.integrations.optimizers.pg_hints, cqest.automata.NFA, cqest.hypertree.Node"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=PACKAGE.parent)
