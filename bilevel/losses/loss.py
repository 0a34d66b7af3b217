"""The user's losses as functions of plain tensors."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from bilevel.data import sharding
from bilevel.data.randomness import Draws
from bilevel.data.reader import Batch
from bilevel.data.sizes import BatchSizer, shapes_of
from bilevel.losses.hooks import Hooks
from bilevel.losses.model_outputs import recording_outputs
from bilevel.losses.monitor import CallMonitor, SavedCall
from bilevel.losses.tasks import TaskBatch, TaskResults
from bilevel.state import Buffers
from bilevel.trees.containers import accepts, contents, items, replace_each, walk
from bilevel.trees.structure import Structure, are_equal
from solvers.derivatives import outputs
from solvers.derivatives.objective import InnerKind
from solvers.errors import ProblemError
from solvers.traceable import Traceable
from solvers.vectors import Tensors

if TYPE_CHECKING:
    from solvers.compiling.tracing.tape import Tape

Metrics = dict[str, Any]

_NO_CONTEXT = contextlib.nullcontext()
_CONSTANTS, _CONTAINERS = (int, float, str, type(None)), (list, tuple, dict)


class LossOutput(NamedTuple):
    values: list[Any]
    """The loss alone or, for a gradient or a fixed-point map, one tensor for each of params."""
    metrics: Metrics
    buffers: Buffers


@dataclass(frozen=True)
class Loss:
    name: str
    function: Callable[..., Any]
    kind: InnerKind
    params: Structure
    hyper: Structure
    tasks: int | None
    sharded: bool
    can_vmap: dict[str, bool]
    """For each loss, whether `vmap` over the tasks gives the same as one task at a time."""
    hooks: Hooks
    monitor: CallMonitor
    applies_hooks: bool = False
    """Whether `hooks` apply to this loss's gradients, as they do under SGD or Adam."""
    known: dict[str, bool] = field(default_factory=dict)
    """What the solvers have found out about the function, kept between outer steps."""

    @property
    def _data_name(self) -> str:
        return "outer_data" if self.name == "outer" else "inner_data"

    @functools.cached_property
    def _sizer(self) -> BatchSizer:
        return BatchSizer(f"the ranks' {self._data_name}")

    def shares(self, batches: list[Batch]) -> list[float]:
        if len(batches) == 1 and not self.sharded:
            return [1.0]
        shapes = [shapes_of(batch, self.tasks) for batch in batches]
        sizes, examples = sharding.batch_sizes(self._sizer, shapes, self.sharded)
        return [size / examples for size in sizes]

    def evaluate(
        self,
        params: Tensors,
        hyper: Tensors,
        buffers: Buffers,
        batches: list[Batch],
        shares: list[float],
    ) -> LossOutput:
        """Return the mean over every example of every batch, on every rank."""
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
        return LossOutput(values, metrics, buffers)

    def call(
        self, trees: tuple[Any, Any], params: Tensors, batch: Batch
    ) -> tuple[list[Any], Metrics]:
        """Call the user's function on `trees`: params and hyper in the user's own structures."""
        recording = outputs.active.get()
        try:
            with recording_outputs(trees[0], recording) if recording else _NO_CONTEXT:
                output = self.function(*trees, *batch)
        except TypeError:
            self._require_signature(batch)
            raise
        if self.kind != "loss":
            return self.params.gather_tensors(output, self.name, params), {}
        loss, metrics = self._read_loss(output)
        return [loss], metrics

    def current_buffers(self, trees: tuple[Any, Any], given: Buffers) -> Buffers:
        """Read the buffers back from `trees`, whose modules may have replaced those `given`."""
        of_params = self.params.current_buffers(trees[0], given.params)
        return Buffers(of_params, self.hyper.current_buffers(trees[1], given.hyper))

    def _on_batch(
        self, params: Tensors, hyper: Tensors, buffers: Buffers, batch: Batch
    ) -> LossOutput:
        # Modules update their buffers in place, so each evaluation gets copies.
        copies = buffers.cloned() if buffers.params or buffers.hyper else buffers
        trees = self.params.build(params, copies.params), self.hyper.build(hyper, copies.hyper)
        values, metrics = self.call(trees, params, batch)
        if copies is not buffers:
            buffers = self.current_buffers(trees, copies)
        return LossOutput(values, metrics, buffers)

    def _on_tasks(
        self, params: Tensors, hyper: Tensors, buffers: Buffers, batch: Batch
    ) -> LossOutput:
        for path, leaf in contents(batch):
            if not (isinstance(leaf, Tensor) and leaf.ndim and leaf.size(0) == self.tasks):
                raise ProblemError(
                    f"With tasks={self.tasks}, every entry of a batch must be a tensor of length "
                    f"{self.tasks}, but batch{path[2:]} of {self._data_name} is "
                    f"{getattr(leaf, 'shape', type(leaf).__name__)}."
                )
        count = len(buffers.params)

        def one_task(params: Tensors, hyper: Tensors, own: Tensors, batch: Batch) -> TaskResults:
            buffers = Buffers(own[:count], own[count:])
            values, metrics, _ = self._on_batch(params, hyper, buffers, batch)
            pairs = zip(values, params, strict=False)
            values = [torch.zeros_like(p) if value is None else value for value, p in pairs]
            return values, {name: torch.as_tensor(value) for name, value in metrics.items()}

        tasks = TaskBatch(one_task, self.kind, [*buffers.params, *buffers.hyper], tuple(batch))
        if self.name not in self.can_vmap:
            self.can_vmap[self.name] = tasks.can_vectorise(params, hyper)
        values, metrics = tasks.evaluate(params, hyper, self.can_vmap[self.name])
        if self.kind == "loss":  # a sum leaves each task the gradient that it would have alone
            values = [values[0].mean() if self.name == "outer" else values[0].sum()]
        means = {name: metric.cpu().double().mean() for name, metric in metrics.items()}
        return LossOutput(values, means, buffers)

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
        if output.numel() != 1:
            raise ProblemError(
                f"The {self.name} loss returned shape {tuple(output.shape)}, not a scalar. "
                "Reduce it with .mean() or .sum()."
            )
        return output.reshape(()) if output.ndim else output, dict(metrics)

    def _require_signature(self, batch: Batch) -> None:
        if not accepts(self.function, 2 + len(batch)):
            wanted = "(params, hyper, batch), as" if batch else "(params, hyper), as no"
            raise ProblemError(
                f"The {self.name} loss must take {wanted} {self._data_name} is given."
            ) from None


class BatchLoss(Traceable):
    """A loss on fixed batches, which a solver may call as often as it likes.

    Every call starts from the same buffers, and repeats the random draws of the first call.
    `keep_buffers` receives the buffers as the first call left them.
    """

    def __init__(
        self,
        loss: Loss,
        batches: list[Batch],
        buffers: Buffers,
        keep_buffers: Callable[[Buffers], None] | None = None,
        shares: list[float] | None = None,
    ) -> None:
        self.is_pure = False
        """Whether a call used no random draws or buffers, so the next step can reuse this loss."""
        self.loss, self._batches, self._buffers = loss, batches, buffers
        self.metrics: Metrics = {}
        self.buffers_after = buffers
        self._keep_buffers = keep_buffers
        self._shares = shares
        self._watching: tuple[Draws, bool] | None = None

    def __call__(self, params: Tensors, hyper: Tensors, tape: "Tape | None" = None) -> Any:
        draws, is_watched = self._watching = self._watching or self.loss.monitor.next_batch()
        loss, first = self.loss, not draws.were_made
        self._shares = self._shares or loss.shares(self._batches)
        call = None
        if first and is_watched:
            call = SavedCall(params, hyper, self._buffers, self._batches[0], draws)
            loss.monitor.running = call
        with draws.repeated() if first or draws.start else _NO_CONTEXT, tape or _NO_CONTEXT:
            values, metrics, buffers = loss.evaluate(
                params, hyper, self._buffers, self._batches, self._shares
            )
        if tape:
            self._taped_metrics = metrics
        if first:
            self.buffers_after, kept = buffers, self._buffers
            self.metrics = {k: v.detach() if torch.is_tensor(v) else v for k, v in metrics.items()}
            loss.monitor.draws_beyond_torch |= any(name != "torch" for name in draws.start)
            self.is_pure = not (draws.start or loss.applies_hooks) and buffers is self._buffers
            if self._keep_buffers and buffers is not self._buffers:
                self._keep_buffers(kept := buffers.sharing_with(self._buffers))
            if call:
                given = [value for value in values if value is not None]
                loss.monitor.note(call, given, kept.not_shared_with(self._buffers))
        return values[0] if loss.kind == "loss" else values

    def taped(self, tape: "Tape", params: Tensors, hyper: Tensors) -> tuple[Any, dict[str, Tensor]]:
        output, metrics = self(params, hyper, tape), vars(self).pop("_taped_metrics")
        if self.loss.name != "outer":
            return output, {}
        numbers = as_numbers(metrics)
        return output, {
            name: value if torch.is_tensor(value) else torch.tensor(number, dtype=torch.float64)
            for (name, number), value in zip(numbers.items(), metrics.values(), strict=True)
        }

    def given(self) -> tuple[Hashable, Tensors] | None:
        if self.loss.sharded or self.loss.applies_hooks:
            return None
        tensors = [*self._buffers.params, *self._buffers.hyper]
        signature: list[Any] = []
        for keys, node, _ in walk(self._batches, items):
            kind = type(node)
            if isinstance(node, Tensor):
                tensors.append(node)
                signature.append((keys, kind, node.shape, node.dtype, node.layout, node.is_cpu))
            elif isinstance(node, _CONTAINERS) and not getattr(node, "__dict__", None):
                signature.append((keys, kind))
            elif isinstance(node, _CONSTANTS):
                signature.append((keys, kind, node))
            else:  # any other object may hold something that changes what the loss does
                return None
        return tuple(signature), tensors

    def separate(self) -> None:
        def alias(tensor: Tensor) -> Tensor:
            return tensor.detach().requires_grad_(tensor.requires_grad)

        self._batches = replace_each(self._batches, alias, items)

    def can_be_skipped(self) -> bool:
        before, after = (itertools.chain(*b) for b in (self._buffers, self.buffers_after))
        assert self._watching is not None
        return not self._watching[0].start and all(map(are_equal, before, after))

    def skip(self) -> None:
        self.is_pure = True


def as_numbers(metrics: Metrics) -> dict[str, float]:
    try:
        return {
            str(name): float(value.detach() if isinstance(value, Tensor) else value)
            for name, value in metrics.items()
        }
    except (TypeError, ValueError, RuntimeError) as error:
        raise ProblemError(f"The outer loss's metrics must be single numbers: {error}") from None
