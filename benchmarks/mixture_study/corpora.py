"""Real text of many kinds, from Python's standard library and from installed packages."""

import functools
import importlib.util
import random
import sysconfig
from pathlib import Path
from pydoc_data.topics import topics

MOST_CHARACTERS = 400_000

KINDS = {
    "python": ("", "[a-z]*.py"),
    "c++": ("torch", "include/c10/**/*.h"),
    "type stubs": ("numpy", "**/*.pyi"),
    "cython": ("sklearn", "**/*.pyx"),
    "data notes": ("sklearn", "datasets/descr/*.rst"),
    "font metrics": ("matplotlib", "mpl-data/fonts/afm/*.afm"),
    "tables": ("numpy", "_core/tests/data/*.csv"),
    "yaml": ("torchgen", "packaged/**/*.yaml"),
    "test code": ("numpy", "lib/tests/*.py"),
}
"""The package and the files of each kind. The empty name is the standard library."""


def kind(name: str) -> str:
    """One of `KINDS`, or `prose`, which is Python's language reference."""
    if name == "prose":
        paragraphs = {" ".join(p.split()) for text in topics.values() for p in text.split("\n\n")}
        return _shuffled(sorted(paragraphs))
    return files(*KINDS[name])


@functools.cache
def files(package: str, pattern: str) -> str:
    """Passages from these files in a fixed random order, with runs of spaces made single."""
    paths = sorted(folder_of(package).glob(pattern))
    passages = []
    for path in random.Random(0).sample(paths, min(len(paths), 60)):
        lines = path.read_text("utf-8", "replace").splitlines()[:2000]
        lines = [" ".join(line.split()) for line in lines if line.strip()]
        passages += ["\n".join(lines[start : start + 8]) for start in range(0, len(lines), 8)]
    return _shuffled(sorted(set(passages)))


def folder_of(package: str) -> Path:
    if not package:
        return Path(sysconfig.get_path("stdlib"))
    spec = importlib.util.find_spec(package)
    if spec is None or not spec.submodule_search_locations:
        raise SystemExit(f'The benchmark reads text from {package}. Run: pip install ".[peers]"')
    return Path(spec.submodule_search_locations[0])


def _shuffled(passages: list[str]) -> str:
    random.Random(0).shuffle(passages)
    return "\n".join(passages)[:MOST_CHARACTERS]
