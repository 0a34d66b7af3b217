"""Results that are saved as they come, and tables of them."""

import json
import statistics
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import measure

VERSION = 1

Result = dict[str, float]


class Ledger:
    def __init__(self, path: Path, peer: str = "dattri") -> None:
        self._path, self._peer = path, peer
        self._results: dict[str, Result] = {}
        if path.exists():
            saved = json.loads(path.read_text(encoding="utf-8"))
            if saved.get("version") != VERSION:
                raise SystemExit(f"{path} is not of version {VERSION}. Choose another --out.")
            self._results = saved["results"]

    def run(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """What the function returns, unless that is saved already."""
        key = f"{function.__name__}{arguments!r}"
        if key not in self._results:
            self._results[key] = {k: float(f"{v:.5g}") for k, v in function(*arguments).items()}
            print(key, self._results[key], file=sys.stderr, flush=True)
            about = measure.machine(self._peer)
            saved = {"version": VERSION, "machine": about, "results": self._results}
            self._path.with_suffix(".part").write_text(json.dumps(saved, indent=1), "utf-8")
            self._path.with_suffix(".part").replace(self._path)
        return self._results[key]


def mean(results: Iterable[Result], key: str) -> float:
    return statistics.fmean(result[key] for result in results)


def summary(values: Sequence[float], form: str) -> str:
    """The mean ± its standard error, and then every seed."""
    error = statistics.stdev(values) / len(values) ** 0.5 if len(values) > 1 else 0.0
    each = "; ".join(format(value, form) for value in values)
    return f"{statistics.fmean(values):{form}} ± {error:{form}} ({each})"


def table(title: str, rows: Sequence[Mapping[str, Any]]) -> str:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns), *([row.get(c, "") for c in columns] for row in rows)]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
