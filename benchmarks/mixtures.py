"""Learn a data mixture in one run, beside fixed mixtures and searches of 32 whole runs."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import measure
import torch
import typer
from measure.ledger import Ledger, Result, mean, summary, table
from mixture_study import baselines, learned
from mixture_study.settings import SETTINGS

TARGET_SIZES = (8, 32, 100)


def runs(ledger: Ledger, name: str, seeds: range) -> Iterator[tuple[str, list[Result]]]:
    """Yield each method with its runs."""

    def run(function: Any, *arguments: Any, **unkeyed: Any) -> Result:
        bound = functools.update_wrapper(functools.partial(function, **unkeyed), function)
        return ledger.run(bound, name, *arguments)

    ours = [run(learned.learned, learned.DEFAULT, seed) for seed in seeds]
    yield learned.DEFAULT, ours
    yield (
        "fresh run",
        [run(learned.fresh, s, found=own) for s, own in zip(seeds, ours, strict=True)],
    )
    for method, weights in baselines.weights_of(ledger, name).items():
        yield method, [run(baselines.baseline, method, seed, weights=weights) for seed in seeds]
    for variant in (learned.UNPRECONDITIONED, *learned.ABLATIONS):
        yield variant, [run(learned.learned, variant, seed) for seed in seeds]
    for size in TARGET_SIZES if name == "images" else ():
        yield f"target of {size}", [run(learned.with_target_of, size, seed) for seed in seeds]


def main(
    settings: Annotated[
        list[str] | None, typer.Argument(help=f"Any of {', '.join(SETTINGS)}. All by default.")
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, help="How many.")] = 5,
    first_seed: Annotated[int, typer.Option(min=0, help="From 1000 they served for design.")] = 0,
    cost: Annotated[bool, typer.Option(help="Measure time and memory, on an idle machine.")] = True,
    out: Annotated[Path, typer.Option(file_okay=False)] = Path("out/mixtures"),
) -> None:
    """Print a table for each setting. The same command continues after a break."""
    if unknown := set(settings or ()) - SETTINGS.keys():
        raise typer.BadParameter(f"{min(unknown)!r} is none of {', '.join(SETTINGS)}.")
    out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    for name in settings or SETTINGS:
        ledger = Ledger(out / f"{name}.json", "transformers")
        rows = [
            {
                "Method": method,
                "Test loss": summary([run["test"] for run in found], ".3f"),
                "Validation loss": f"{mean(found, 'validation'):.3f}",
            }
            for method, found in runs(ledger, name, range(first_seed, first_seed + seeds))
        ]
        print(table(f"{name}, {len(SETTINGS[name]().sources)} sources", rows), flush=True)
        if cost:
            ratios = ledger.run(learned.time_ratio, name, 5) | ledger.run(
                learned.memory_ratio, name
            )
            print(table("Over a plain run", [ratios]), flush=True)
    print(measure.describe(measure.machine("transformers")))


if __name__ == "__main__":
    typer.run(main)
