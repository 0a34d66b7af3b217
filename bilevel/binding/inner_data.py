"""The inner loss as a solver's `Objective`, on each kind of data that a solver may ask for."""

import copy
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from torch import Tensor

from bilevel.data.batches import Batch, Batches
from bilevel.data.passes import Pass
from bilevel.data.sources import Sources
from bilevel.display import SolveProgress
from bilevel.losses.loss import BatchLoss, Buffers, Loss
from bilevel.losses.whole_pass import WholePassLoss
from bilevel.state import State
from solvers.derivatives.objective import Objective
from solvers.derivatives.streamed import Streamed
from solvers.inner.problem import Minibatches
from solvers.vectors import Gradients, Layout

if TYPE_CHECKING:
    from solvers.compiling.compiler import Compiler


class InnerData:
    """Draws the batches for one inner solve, and turns each into an `Objective`.

    The state's buffers are updated on the batches that params are trained on, and on no others.
    """

    def __init__(
        self,
        loss: Loss,
        curvature_loss: Loss | None,
        layout: Layout,
        sources: Sources,
        state: State,
        current_params: Callable[[State, Tensor], Any],
        *,
        fixed: bool,
        trains: bool,
        compiler: "Compiler | None" = None,
    ) -> None:
        """With `fixed`, every step uses the same data: a whole pass, or one batch of tasks.

        `trains` is false if the solve takes no steps, so that the buffers stay as they are.
        """
        self.loss, self._curvature_loss, self._layout = loss, curvature_loss, layout
        self._sources, self.state, self._current_params = sources, state, current_params
        self._fixed, self._trains = fixed, trains
        self._compiler = compiler
        self.progress = SolveProgress()
        self._last: tuple[BatchLoss, Objective] | None = None
        self._whole_objective: Objective | None = None
        self.stream = sources["inner"]
        self.batch: Batch = ()
        """The batch of the latest step."""
        sources.latest_tasks = None

    def next_objective(self, params: Tensor) -> Objective:
        """Return the objective of the next inner step."""
        if self._fixed and self._sources.has_several("inner") and not self.loss.tasks:
            self._whole_objective = self._on_pass(self._inner_pass, self._trains)
            return self._whole_objective
        if self._last and self.has_one_batch and self._last[0].is_pure:
            return self._last[1]
        if not (self._last and self.has_one_batch):
            self.batch = self.stream.draw(lambda: self._current_params(self.state, params))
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
        """Return the objective on the next batch of `curvature_data`."""
        return self._on_batch(self._draw("curvature", params))[1]

    def minibatches(self) -> Minibatches | None:
        """Return a solver's access to further batches, or `None` if there are no others."""
        sources, inner = self._sources, self._sources["inner"]
        source, name = sources["solver"], "curvature" if self._has_curvature_data else "inner"
        if self.loss.tasks or not (
            sources.has_several("inner") or sources.has_several("curvature")
        ):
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

    @property
    def _has_curvature_data(self) -> bool:
        return self._sources["curvature"].data is not None

    @functools.cached_property
    def _inner_pass(self) -> Pass:
        return Pass(self._sources["inner"])

    def _whole(self) -> Objective:
        if self._has_curvature_data:
            return self._on_pass(Pass(self._sources["curvature"]))
        return self._whole_objective or self._on_pass(self._inner_pass)

    def _draw(self, name: str, params: Tensor) -> Batch:
        return self._sources[name].draw(lambda: self._current_params(self.state, params))

    def _keep(self, buffers: Buffers) -> None:
        self.state.buffers = buffers

    def _on_batch(
        self, batch: Batch, train: bool = False, source: str = "inner"
    ) -> tuple[BatchLoss, Objective]:
        buffers = self.state.buffers
        batch_loss = BatchLoss(self.loss, [batch], buffers, self._keep if train else None)
        objective = self._objective(batch_loss)
        objective.examples = functools.partial(self._sources.examples, source, batch)
        if self._curvature_loss:
            objective.curvature_loss = self._objective(
                BatchLoss(self._curvature_loss, [batch], buffers)
            )
        return batch_loss, objective

    def _on_pass(self, batches: Pass, train: bool = False) -> Objective:
        buffers, layout = self.state.buffers, self._layout

        def streamed(loss: Loss, keep: Callable[[Buffers], None] | None) -> Streamed:
            whole = WholePassLoss(loss, batches, buffers, self.progress, keep)

            def mean(term: Callable[[Objective], Gradients], task: str) -> Gradients:
                return whole.mean(lambda batch_loss: term(self._objective(batch_loss)), task)

            return Streamed(whole, layout, loss.kind, mean=mean)

        objective = streamed(self.loss, self._keep if train else None)
        if self._curvature_loss:
            objective.curvature_loss = streamed(self._curvature_loss, None)
        return objective

    def _objective(self, batch_loss: BatchLoss) -> Objective:
        loss = batch_loss.level
        return Objective(
            batch_loss,
            self._layout,
            loss.kind,
            name=loss.name,
            known=loss.known,
            hook=loss.hooks.for_one_batch() if loss.applies_hooks else None,
            compiler=self._compiler,
        )
