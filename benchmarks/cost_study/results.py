"""The file of results, and the tables and plots that are made from it."""

import contextlib
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import bilevel
from bilevel.storage.files import write_text
from cost_study import comparisons, display, headline
from cost_study.study import Row

VERSION = 2


@dataclass
class Results:
    machine: dict[str, Any]
    repeats: int
    rows: list[Row] = field(default_factory=list)
    """The cost of one outer step in each case. Version 1 has only these rows."""
    accuracy: list[Row] = field(default_factory=list)
    returns: list[Row] = field(default_factory=list)

    @classmethod
    def read(cls, path: Path) -> Self:
        with contextlib.suppress(ValueError, KeyError, TypeError, AttributeError):
            saved = json.loads(path.read_text(encoding="utf-8"))
            if saved.pop("version") in (1, VERSION):
                results = cls(**saved)
                if results.rows or results.accuracy or results.returns:
                    return results
        raise bilevel.ConfigError(
            f"{path} is not a results.json of this benchmark, of version 1 to {VERSION}."
        )

    def write(self, path: Path) -> None:
        text = json.dumps({"version": VERSION, **asdict(self)}, indent=1)
        write_text(path, text + "\n")

    def print(self) -> None:
        if self.rows:
            display.print_tables(self.rows)
        comparisons.print_accuracy(self.accuracy)
        comparisons.print_returns(self.returns)

    def draw(self, out: Path) -> list[str]:
        """Save the plots of the parts that were measured, and return their names."""
        plots = {
            "memory_and_time.png": (headline.save_headline, self.rows),
            "implicit_vs_unrolled.png": (display.save_plot, self.rows),
            "solver_error.png": (comparisons.save_accuracy, self.accuracy),
            "solver_returns.png": (comparisons.save_returns, self.returns),
        }
        out.mkdir(parents=True, exist_ok=True)
        for name, (save, rows) in plots.items():
            if rows:
                save(rows, out / name)
        return [name for name, (_, rows) in plots.items() if rows]
