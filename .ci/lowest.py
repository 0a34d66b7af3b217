"""Print each lower bound in pyproject.toml as an exact pin, for pip's --constraint.

Packages named as arguments keep their version from constraints.txt instead.
"""

import itertools
import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def pins(spared: set[str]) -> list[str]:
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    requirements = itertools.chain(
        declared["build-system"]["requires"],
        declared["project"]["dependencies"],
        *declared["project"]["optional-dependencies"].values(),
    )
    bounds = (re.match(r"([\w.-]+).*>=\s*([\w.]+)", line) for line in requirements)
    lowest = {f"{bound[1]}=={bound[2]}" for bound in bounds if bound and bound[1] not in spared}
    usual = (ROOT / "constraints.txt").read_text(encoding="utf-8").splitlines()
    return sorted(lowest | {line for line in usual if line.partition("==")[0] in spared})


if __name__ == "__main__":
    print(*pins(set(sys.argv[1:])), sep="\n")
