"""One of the user's two losses as a function of plain tensors."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bilevel.door import sharding
from bilevel.door.batches import Batch
from bilevel.door.loading.sizes import Scale, outline
from bilevel.door.marking import marking
from bilevel.door.randomness import TorchState, has_drawn_since, replaying, torch_state
from bilevel.trees.structure import Structure, leaves
from solvers.derivatives import outputs
from solvers.derivatives.objective import InnerKind
from solvers.errors import ProblemError
from solvers.vectors import Tensors

Metrics = dict[str, Any]


class Buffers(NamedTuple):
    params: Tensors
    hyper: Tensors


class Outcome(NamedTuple):
    values: list[Any]
    """The loss alone, or one tensor for each of params."""
    metrics: Metrics
    buffers: Buffers


@dataclass(frozen=True)
class Level:
    name: str
    function: Callable[..., Any]
    kind: InnerKind
    params: Structure
    hyper: Structure
    tasks: int | None
    sharded: bool
    known: dict[str, bool] = field(default_factory=dict)
    """For the solvers' findings about the function."""

    @property
    def _data_name(self) -> str:
        return "outer_data" if self.name == "outer" else "inner_data"

    @functools.cached_property
    def _scale(self) -> Scale:
        return Scale(f"the ranks' {self._data_name}")

    def shares(self, batches: list[Batch]) -> list[float]:
        """Each batch's share of the examples on all ranks."""
        if len(batches) == 1 and not self.sharded:
            return [1.0]
        outlines = [outline(batch, self.tasks) for batch in batches]
        sizes, examples = sharding.weigh(self._scale, outlines, self.sharded)
        return [size / examples for size in sizes]

    def evaluate(
        self,
        params: Tensors,
        hyper: Tensors,
        buffers: Buffers,
        batches: list[Batch],
        shares: list[float],
    ) -> Outcome:
        """The mean over every example of every batch, on every rank."""
        evaluate = self._on_tasks if self.tasks else self._on_batch
        if len(batches) == 1 and not self.sharded:
            return evaluate(params, hyper, buffers, batches[0])

        if self.sharded:
            params, hyper = sharding.share(params), sharding.share(hyper)
        terms = []
        for batch, share in zip(batches, shares, strict=True):
            values, metrics, buffers = evaluate(params, hyper, buffers, batch)
            terms.append([value if value is None else value * share for value in values])
        values = [None if parts[0] is None else sum(parts) for parts in zip(*terms, strict=True)]
        if self.sharded:
            values = [value if value is None else sharding.total(value) for value in values]
        return Outcome(values, metrics, buffers)

    def _on_batch(self, params: Tensors, hyper: Tensors, buffers: Buffers, batch: Batch) -> Outcome:
        # Modules update their buffers in place, so each evaluation gets copies.
        copies = Buffers(*([buffer.clone() for buffer in group] for group in buffers))
        trees = self.params.build(params, copies.params), self.hyper.build(hyper, copies.hyper)
        recording = outputs.active.get()
        try:
            with marking(trees[0], recording) if recording else contextlib.nullcontext():
                output = self.function(*trees, *batch)
        except TypeError:
            self._require_signature(batch)
            raise
        if copies.params or copies.hyper:
            buffers = Buffers(
                self.params.current_buffers(trees[0], copies.params),
                self.hyper.current_buffers(trees[1], copies.hyper),
            )
        if self.kind != "loss":
            return Outcome(self.params.gather_tensors(output, self.name, params), {}, buffers)
        loss, metrics = self._read_loss(output)
        return Outcome([loss], metrics, buffers)

    def _on_tasks(self, params: Tensors, hyper: Tensors, buffers: Buffers, batch: Batch) -> Outcome:
        for path, leaf in leaves(batch):
            if not (isinstance(leaf, Tensor) and leaf.shape[:1] == (self.tasks,)):
                raise ProblemError(
                    f"With tasks={self.tasks}, every entry of a batch must be a tensor of length "
                    f"{self.tasks}, but batch{path[1:]} of {self._data_name} is "
                    f"{getattr(leaf, 'shape', type(leaf).__name__)}."
                )

        def one_task(params: Tensors, buffers: Buffers, batch: Batch) -> tuple[Any, Metrics]:
            values, metrics, _ = self._on_batch(params, hyper, buffers, batch)
            pairs = zip(values, params, strict=False)
            values = [torch.zeros_like(p) if value is None else value for value, p in pairs]
            return values, {name: torch.as_tensor(value) for name, value in metrics.items()}

        per_task = Buffers(*([b.expand(self.tasks or 1, *b.shape) for b in g] for g in buffers))
        values, metrics = torch.func.vmap(one_task, randomness="different")(params, per_task, batch)
        if self.kind == "loss":  # a sum leaves each task the gradient that it would have alone
            values = [values[0].mean() if self.name == "outer" else values[0].sum()]
        return Outcome(
            values, {name: m.cpu().double().mean() for name, m in metrics.items()}, buffers
        )

    def _read_loss(self, output: Any) -> tuple[Tensor, Metrics]:
        metrics: Mapping[str, Any] = {}
        if isinstance(output, tuple) and len(output) == 2 and isinstance(output[1], Mapping):
            output, metrics = output
        if not isinstance(output, Tensor) or not output.is_floating_point():
            raise ProblemError(
                f"The {self.name} loss returned {getattr(output, 'dtype', type(output).__name__)}. "
                "It must return a scalar floating-point tensor, or (loss, {name: number}). Do not "
                "call .item() or float() on it."
            )
        if output.ndim and output.numel() != 1:
            raise ProblemError(
                f"The {self.name} loss returned shape {tuple(output.shape)}, not a scalar. "
                "Reduce it with .mean() or .sum()."
            )
        return output.reshape(()) if output.ndim else output, dict(metrics)

    def _require_signature(self, batch: Batch) -> None:
        try:
            inspect.signature(self.function).bind(None, None, *batch)
        except TypeError:
            wanted = "(params, hyper, batch), as" if batch else "(params, hyper), as no"
            raise ProblemError(
                f"The {self.name} loss must take {wanted} {self._data_name} is given."
            ) from None
        except ValueError:  # a built-in with no signature
            pass


class Sample:
    """A level on fixed batches. Later calls repeat the first one's buffers and random draws."""

    def __init__(
        self,
        level: Level,
        batches: list[Batch],
        buffers: Buffers,
        keep_buffers: Callable[[Buffers], None] | None = None,
        shares: list[float] | None = None,
    ) -> None:
        self.is_pure = False
        """Whether it has run with no random draws and no buffers, so that a new one is the same."""
        self.level, self._batches, self._buffers = level, batches, buffers
        self.metrics: Metrics = {}
        self.buffers_after = buffers
        self._keep_buffers = keep_buffers
        self._shares = shares
        self._called = False
        self._draws: TorchState | None = None

    def __call__(self, params: Tensors, hyper: Tensors) -> Any:
        first, before = not self._called, None if self._called else torch_state()
        self._shares = self._shares or self.level.shares(self._batches)
        with replaying(self._draws) if self._draws else contextlib.nullcontext():
            values, metrics, buffers = self.level.evaluate(
                params, hyper, self._buffers, self._batches, self._shares
            )
        if first:
            self._called, self.buffers_after = True, buffers
            self.metrics = {k: v.detach() if torch.is_tensor(v) else v for k, v in metrics.items()}
            self._draws = before if before and has_drawn_since(before) else None
            self.is_pure = self._draws is None and buffers is self._buffers
            if self._keep_buffers and buffers is not self._buffers:
                self._keep_buffers(_share_unchanged(self._buffers, buffers))
        return values[0] if self.level.kind == "loss" else values


def _share_unchanged(old: Buffers, new: Buffers) -> Buffers:
    """So that a long unroll does not hold one copy of every constant buffer for each step."""
    return Buffers(
        *(
            [a if torch.equal(a, b) else b for a, b in zip(before, after, strict=True)]
            for before, after in zip(old, new, strict=True)
        )
    )
