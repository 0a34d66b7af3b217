"""Save each result of a study as it comes, and print the results as tables."""

import json
import statistics
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

import bilevel
import measure

VERSION = 1

Result = dict[str, float]
Rows = Iterator[dict[str, Any]]


class Ledger:
    """A JSON file of results, keyed by the function's name and arguments. Keep both stable."""

    def __init__(self, path: Path, peer: str = "dattri") -> None:
        self._path, self._peer = path, peer
        self._results: dict[str, Result] = {}
        if path.exists():
            saved = json.loads(path.read_text(encoding="utf-8"))
            if saved.get("version") != VERSION:
                raise SystemExit(f"{path} is not of version {VERSION}. Choose another --out.")
            self._results = saved["results"]

    def run(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Return the saved result of this call, or else make the call and save its result."""
        key = f"{function.__name__}{arguments!r}"
        if key not in self._results:
            self._results[key] = {k: float(f"{v:.5g}") for k, v in function(*arguments).items()}
            print(key, self._results[key], file=sys.stderr, flush=True)
            about = measure.machine(self._peer)
            saved = {"version": VERSION, "machine": about, "results": self._results}
            self._path.with_suffix(".part").write_text(json.dumps(saved, indent=1), "utf-8")
            self._path.with_suffix(".part").replace(self._path)
        return self._results[key]


def print_study(study: Callable[..., Rows], out: Path, *arguments: Any) -> None:
    """Run a study on one thread with its ledger in `out`. Its docstring is its table's title."""
    out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    with warnings.catch_warnings(action="ignore", category=bilevel.BilevelWarning):
        rows = list(study(Ledger(out / f"{study.__name__}.json"), *arguments))
    print(table(study.__doc__ or study.__name__, rows), flush=True)


def mean(results: Iterable[Result], key: str) -> float:
    return statistics.fmean(result[key] for result in results)


def summary(values: Sequence[float], form: str) -> str:
    """Format the mean ± its standard error, followed by every value."""
    error = statistics.stdev(values) / len(values) ** 0.5 if len(values) > 1 else 0.0
    each = "; ".join(format(value, form) for value in values)
    return f"{statistics.fmean(values):{form}} ± {error:{form}} ({each})"


def table(title: str, rows: Sequence[Mapping[str, Any]]) -> str:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns), *([row.get(c, "") for c in columns] for row in rows)]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
