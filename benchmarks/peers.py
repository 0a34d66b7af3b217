"""Compare time and memory with a hand-written loop, torchopt, higher, JAX and Optuna.

pip install ".[peers]"
python benchmarks/peers.py [STUDY ...]
"""

import json
import os
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import measure
import torch
import typer
from peer_study import compiled, growth, one_hypergradient, products, search, start_up, unrolling
from rich.console import Console
from rich.table import Table

import bilevel

STUDIES = {
    "hypergradient": one_hypergradient.study,
    "unrolled": unrolling.against_peers,
    "compiled": compiled.hypergradients,
    "compiled-unrolled": compiled.unrolled,
    "outer-step": compiled.outer_steps,
    "large": compiled.large,
    "start-up": start_up.of_outer_steps,
    "inductor": start_up.against_inductor,
    "products": products.study,
    "search": search.study,
    "checkpoint": unrolling.checkpointing,
    "size": growth.with_size,
    "long-run": growth.with_outer_steps,
}


def main(
    studies: Annotated[
        list[str] | None, typer.Argument(help=f"Any of {', '.join(STUDIES)}. Default: all.")
    ] = None,
    out: Annotated[Path, typer.Option(help="Gets a JSON file for each study.")] = Path("out/peers"),
    threads: Annotated[int, typer.Option(min=1, help="The cores that a study may use.")] = 1,
    resume: Annotated[bool, typer.Option(help="Skip the studies that have a file.")] = False,
    quick: Annotated[bool, typer.Option(help="Tiny sizes, to see that it runs.")] = False,
) -> None:
    """Run each study, print its table and save its rows."""
    if unknown := [name for name in studies or () if name not in STUDIES]:
        raise typer.BadParameter(f"There is no study {unknown[0]!r}. Use: {', '.join(STUDIES)}.")
    torch.set_num_threads(threads)
    if hasattr(os, "sched_setaffinity"):  # JAX sizes its thread pools by the cores that it may use
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-threads:])
    warnings.simplefilter("ignore", bilevel.BilevelWarning)
    warnings.simplefilter("ignore", FutureWarning)  # torchopt's use of functorch
    out.mkdir(parents=True, exist_ok=True)
    console, machine = Console(markup=False), measure.machine("higher", "jax", "jaxopt", "optuna")
    console.print(measure.describe(machine))
    for name in studies or STUDIES:
        path = out / (f"{name}.json" if threads == 1 else f"{name}-{threads}-threads.json")
        if resume and path.exists():
            continue
        with console.status(name):
            rows = list(STUDIES[name](quick))
        saved = {"version": 1, "machine": machine, "rows": [asdict(row) for row in rows]}
        path.write_text(json.dumps(saved, indent=1), encoding="utf-8")
        table = Table("Workload", "Measure", "Result", title=name)
        for row in rows:
            table.add_row(row.workload, row.what, row.value)
        console.print(table)


if __name__ == "__main__":
    typer.run(main)
