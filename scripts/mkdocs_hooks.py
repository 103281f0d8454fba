"""Build the site from pages that also read well as plain Markdown in the repository.

Each file keeps its path from the root of the checkout, so one link serves both. A comment
`<!-- ::: cqest.explain -->`, which plain Markdown hides, becomes that name's docstring.
"""

import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parent.parent
PUBLISHED = (
    "README.md",
    "CONTRIBUTING.md",
    "CITATION.cff",
    "LICENSE",
    "docs/*.*",
    "examples/*.ipynb",
    "benchmarks/*.md",
    "datasets/README.md",
)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    theme = [file for file in files if file.src_dir != config.docs_dir]
    paths = [path.relative_to(ROOT).as_posix() for pattern in PUBLISHED for path in ROOT.glob(pattern)]
    return Files([*theme, *(File(path, str(ROOT), config.site_dir, False) for path in sorted(paths))])


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = re.sub(r"^<!-- ::: (.+) -->$", _docstrings, markdown, flags=re.MULTILINE)
    # GitHub needs a bar in a table's code to be escaped, and Python-Markdown would show the backslash.
    markdown = re.sub(r"^\|.*\\\|.*$", _unescape_bars_in_code, markdown, flags=re.MULTILINE)
    markdown = re.sub(r"^(```\w+) title=(\S+)$", r'\1 title="\2"', markdown, flags=re.MULTILINE)
    return re.sub(r"^(```\w+) (?:notest|spark)$", r"\1", markdown, flags=re.MULTILINE)


def _docstrings(names: re.Match[str]) -> str:
    return "".join(f"\n::: {name}\n" for name in names[1].split())


def _unescape_bars_in_code(row: re.Match[str]) -> str:
    return re.sub(r"`[^`]*`", lambda code: code[0].replace("\\|", "|"), row[0])
