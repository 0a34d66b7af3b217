"""The inner loss as a solver's `Objective`, on each kind of data that a solver may ask for."""

import copy
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

from torch import Tensor

from bilevel.data.reader import Batch
from bilevel.data.sources import Batches, Pass
from bilevel.display import SolveProgress
from bilevel.losses.loss import BatchLoss, Loss
from bilevel.losses.whole_pass import WholePassLoss
from bilevel.state import Buffers, State
from solvers.derivatives.objective import Objective
from solvers.derivatives.streamed import Streamed
from solvers.inner.problem import Minibatches
from solvers.vectors import Gradients

if TYPE_CHECKING:
    from bilevel.binding.binding import Binding


class InnerData:
    """Draws the batches for one inner solve, and turns each into an `Objective`.

    The state's buffers are updated on the batches that params are trained on, and on no others.
    """

    def __init__(self, binding: "Binding", state: State, fixed: bool) -> None:
        """With `fixed`, every step uses the same data: a whole pass, or one batch of tasks."""
        self._binding, self.state, self._fixed = binding, state, fixed
        self.loss, self._sources = binding.inner, binding.data
        self._has_curvature_data = binding.problem.curvature_data is not None
        self._trains = binding.problem.inner_steps != 0
        self.progress = SolveProgress()
        self._last: tuple[BatchLoss, Objective] | None = None
        self._whole_objective: Objective | None = None
        self.stream = self._sources["inner"]
        self.batch: Batch = ()
        self._sources.latest_tasks = None

    def next_objective(self, params: Tensor) -> Objective:
        if self._fixed and self._sources.has_several("inner") and not self.loss.tasks:
            self._whole_objective = self._on_pass(self._inner_pass, self._trains)
            return self._whole_objective
        if self._last and self.has_one_batch and self._last[0].is_pure:
            return self._last[1]
        if not (self._last and self.has_one_batch):
            self.batch = self.stream.draw(lambda: self._binding.current_params(self.state, params))
            self._sources.latest_tasks = self.batch if self.loss.tasks else None
        self._last = self._on_batch(self.batch, self._trains)
        return self._last[1]

    @property
    def has_one_batch(self) -> bool:
        """Whether no step after the first draws from the stream."""
        return self.stream.is_constant or self._fixed

    def fork(self, stream: Batches) -> "InnerData":
        """Return a copy that draws from `stream`, and updates buffers of its own."""
        fork = copy.copy(self)
        fork.stream, fork.state = stream, self.state.copy()
        return fork

    def curvature_objective(self, params: Tensor) -> Objective:
        return self._on_batch(self._draw("curvature", params))[1]

    def minibatches(self) -> Minibatches | None:
        """Return a solver's access to further batches, or `None` if there are no others."""
        sources, inner = self._sources, self._sources["inner"]
        source, name = sources["solver"], "curvature" if self._has_curvature_data else "inner"
        has_several = sources.has_several("inner") or sources.has_several("curvature")
        if self.loss.tasks or not has_several:
            return None
        return Minibatches(
            length=lambda: sources.measure(name) if source.can_start_again else None,
            whole=self._whole if source.can_start_again else None,
            fresh=lambda params: self._on_batch(self._draw("solver", params), source=name)[1],
            train=lambda params: self._on_batch(self._draw("inner", params), self._trains)[1],
            can_run_dry=source.is_generator,
            shares=lambda: None if self._has_curvature_data else sources.shares("inner"),
            pick=lambda index, train: self._on_batch((inner.data[index],), train)[1],
        )

    @functools.cached_property
    def _inner_pass(self) -> Pass:
        return Pass(self._sources["inner"])

    def _whole(self) -> Objective:
        if self._has_curvature_data:
            return self._on_pass(Pass(self._sources["curvature"]))
        return self._whole_objective or self._on_pass(self._inner_pass)

    def _draw(self, name: str, params: Tensor) -> Batch:
        return self._sources[name].draw(lambda: self._binding.current_params(self.state, params))

    def _keeper(self, train: bool) -> Callable[[Buffers], None] | None:
        # An objective that referred to self would form a cycle, and keep a loader's workers alive.
        return functools.partial(setattr, self.state, "buffers") if train else None

    def _on_batch(
        self, batch: Batch, train: bool = False, source: str = "inner"
    ) -> tuple[BatchLoss, Objective]:
        binding, buffers = self._binding, self.state.buffers
        batch_loss = BatchLoss(self.loss, [batch], buffers, self._keeper(train))
        objective = _objective(binding, batch_loss)
        objective.examples = functools.partial(self._sources.examples, source, batch)
        if curvature_loss := binding.curvature_loss:
            objective.curvature_loss = _objective(
                binding, BatchLoss(curvature_loss, [batch], buffers)
            )
        return batch_loss, objective

    def _on_pass(self, batches: Pass, train: bool = False) -> Objective:
        binding, buffers = self._binding, self.state.buffers

        def streamed(loss: Loss, keep: Callable[[Buffers], None] | None) -> Streamed:
            whole = WholePassLoss(loss, batches, buffers, self.progress, keep)

            def mean(term: Callable[[Objective], Gradients], task: str) -> Gradients:
                return whole.mean(lambda batch_loss: term(_objective(binding, batch_loss)), task)

            return Streamed(whole, binding.layout, loss.kind, mean=mean)

        objective = streamed(self.loss, self._keeper(train))
        if binding.curvature_loss:
            objective.curvature_loss = streamed(binding.curvature_loss, None)
        return objective


def _objective(binding: "Binding", batch_loss: BatchLoss) -> Objective:
    loss = batch_loss.loss
    return Objective(
        batch_loss,
        binding.layout,
        loss.kind,
        name=loss.name,
        known=loss.known,
        hook=loss.hooks.for_one_batch() if loss.applies_hooks else None,
        compiler=binding.compiler,
    )
