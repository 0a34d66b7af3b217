"""The door between a `Problem` and the solvers, which see only tensors and closures."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import torch
from torch import Tensor

from bilevel.door import sharding
from bilevel.door.batches import Batch, Batches
from bilevel.door.level import Buffers, Level, Outcome, Sample
from bilevel.problem import Problem, inner_optimizer, require_problem
from bilevel.trees.structure import Structure
from solvers.base import Memory
from solvers.derivatives.objective import Objective
from solvers.errors import ProblemError
from solvers.inner.optimizers import Lbfgs, Moments
from solvers.inner.problem import InnerProblem
from solvers.vectors import Layout, Tensors


@dataclass
class State:
    """All that one outer step hands to the next. Its tensors are replaced, never changed."""

    params: Tensor
    """As one vector."""
    hyper: list[Tensor]
    """Leaves that require grad."""
    buffers: Buffers
    moments: Moments = field(default_factory=dict)
    memory: Memory = field(default_factory=dict)

    def copy(self) -> "State":
        return replace(self, memory=dict(self.memory))


class Binding:
    """A problem with its structures taken apart and its data streams open."""

    def __init__(self, problem: Problem) -> None:
        self.problem = require_problem(problem)
        self.params = Structure(problem.params, "params")
        self.hyper = Structure(problem.hyper, "hyper")
        self.layout = Layout(self._per_task(self.params.tensors))
        self.sharded = sharding.is_sharded(problem.sharded)
        self.data = {
            name: Batches(getattr(problem, f"{name}_data"), f"{name}_data")
            for name in ("inner", "outer", "curvature")
        }
        common = (self.params, self.hyper, problem.tasks, self.sharded)
        self.inner = Level("inner", problem.inner, problem.inner_kind, *common)
        self.outer = Level("outer", problem.outer or _no_outer_loss, "loss", *common)
        self._optimizer = inner_optimizer(problem)
        self._inner_batches: list[Batch] = []

    def initial_state(self) -> State:
        """Copies, so that nothing a loss does in place can reach the caller's tensors."""
        with torch.no_grad():
            params = self.layout.join(self._per_task(self.params.tensors)).clone()
            groups = self.hyper.tensors, self.params.buffers, self.hyper.buffers
            hyper, *buffers = ([tensor.clone() for tensor in group] for group in groups)
        state = State(params, hyper, Buffers(*buffers))
        if self.sharded:
            sharding.take_from_first_rank([state.params, *hyper])
        for tensor in hyper:
            tensor.requires_grad_()
        return state

    def inner_problem(self, state: State) -> InnerProblem:
        """The inner problem from `state`, whose buffers its steps will update."""
        problem, optimizer, data = self.problem, self._optimizer, self.data["inner"]
        # A method that runs to a tolerance needs one fixed loss: the mean over a whole pass.
        whole_pass = data.length is not None and isinstance(optimizer, Lbfgs | None)
        fixed = bool(whole_pass or problem.tasks or data.length == 1)
        self._inner_batches = []
        last: tuple[Sample, Objective] | None = None

        def keep_buffers(buffers: Buffers) -> None:
            state.buffers = buffers

        def next_objective(params: Tensor) -> Objective:
            nonlocal last
            same_batches = last is not None and (whole_pass or problem.tasks or data.is_constant)
            if last and same_batches and last[0].is_pure:
                return last[1]
            if not same_batches:
                count = data.length if whole_pass and not problem.tasks else 1
                self._inner_batches = [
                    self._draw("inner", state, params) for _ in range(count or 1)
                ]
            keep = keep_buffers if problem.inner_steps != 0 else None
            sample = Sample(self.inner, self._inner_batches, state.buffers, keep)
            last = sample, self._objective(sample)
            return last[1]

        def curvature_objective(params: Tensor) -> Objective:
            batch = self._draw("curvature", state, params)
            return self._objective(Sample(self.inner, [batch], state.buffers))

        return InnerProblem(
            layout=self.layout,
            start=self._start(state),
            hyper=state.hyper,
            next_objective=next_objective,
            curvature_objective=None if problem.curvature_data is None else curvature_objective,
            kind=problem.inner_kind,
            stochastic=not fixed,
            optimizer=self._own_optimizer(state, optimizer) if callable(optimizer) else optimizer,
            steps=problem.inner_steps,
            learning_rate=self._learning_rate(state) if problem.inner_lr else None,
            moments=state.moments if problem.inner_start is None else {},
        )

    def draw_outer(self, state: State) -> Callable[[Tensors], Outcome]:
        """The outer loss on a new batch, or on the tasks' own if both levels share their data."""
        shared = self.problem.tasks and self.problem.outer_data is self.problem.inner_data
        batches = (shared and self._inner_batches) or [self._draw("outer", state, state.params)]
        return lambda params: self.outer.evaluate(params, state.hyper, state.buffers, batches)

    def preview(self, level: Level, state: State) -> Sample:
        """A level on its next batch, which stays in the stream unless params have yet to move."""
        data = self.data[level.name]
        take = data.draw if level is self.outer and data.depends_on_params else data.peek
        batch = take(lambda: self.current_params(state, state.params))
        return Sample(level, [batch], state.buffers)

    def current_params(self, state: State, params: Tensor) -> Any:
        """A detached copy of params for a data function, without the cost of a full export."""
        pieces = self.layout.split(params.detach().clone())
        if self.problem.tasks:
            return self.params.by_name(pieces)
        return self.params.build(pieces, [buffer.clone() for buffer in state.buffers.params])

    def export_params(self, state: State) -> Any:
        if self.problem.tasks:
            return self.current_params(state, state.params)
        return self.params.export(self.layout.split(state.params), state.buffers.params)

    def export_hyper(self, state: State) -> Any:
        return self.hyper.export(state.hyper, state.buffers.hyper)

    def _objective(self, sample: Sample) -> Objective:
        return Objective(sample, self.layout, self.problem.inner_kind)

    def _draw(self, name: str, state: State, params: Tensor) -> Batch:
        return self.data[name].draw(lambda: self.current_params(state, params))

    def _per_task(self, tensors: Tensors) -> Tensors:
        tasks = self.problem.tasks
        return [tensor.expand(tasks, *tensor.shape) for tensor in tensors] if tasks else tensors

    def _build_hyper(self, hyper: Tensors, state: State) -> Any:
        return self.hyper.build(hyper, [buffer.clone() for buffer in state.buffers.hyper])

    def _start(self, state: State) -> Tensor:
        if self.problem.inner_start is None:
            return state.params
        start = self.problem.inner_start(self._build_hyper(state.hyper, state))
        pieces = self.params.gather_tensors(start, "inner_start", self.params.tensors)
        if any(piece is None for piece in pieces):
            raise ProblemError("inner_start returned None in place of a tensor of params.")
        return self.layout.join(self._per_task(pieces))

    def _learning_rate(self, state: State) -> Callable[[Tensors, int], Tensor | float]:
        def learning_rate(hyper: Tensors, step: int) -> Tensor | float:
            assert self.problem.inner_lr is not None
            rates = self.problem.inner_lr(self._build_hyper(hyper, state), step)
            if isinstance(rates, int | float):
                return rates
            if isinstance(rates, Tensor) and rates.numel() == 1:
                return rates.reshape(())
            pairs = zip(self.params.gather(rates, "inner_lr"), self.layout.shapes, strict=True)
            like = state.params
            try:
                return self.layout.join(
                    [
                        torch.as_tensor(rate, dtype=like.dtype, device=like.device).expand(shape)
                        for rate, shape in pairs
                    ]
                )
            except (RuntimeError, TypeError) as error:
                raise ProblemError(f"inner_lr's rates do not fit params: {error}") from None

        return learning_rate

    def _own_optimizer(
        self, state: State, function: Callable[[Any, Any], Any]
    ) -> Callable[[Tensor], Tensor]:
        def optimize(start: Tensor) -> Tensor:
            given = self.export_params(replace(state, params=start))
            solved = function(given, self.export_hyper(state))
            solved = given if solved is None else solved
            if solved is given and state.buffers.params and not self.problem.tasks:
                buffers = self.params.current_buffers(given, state.buffers.params)
                state.buffers = state.buffers._replace(params=buffers)
            like = self.layout.split(start)
            pieces = self.params.gather_tensors(solved, "inner_optimizer", like)
            return self.layout.join(pieces).detach().clone()

        return optimize


def _no_outer_loss(*arguments: Any) -> NoReturn:
    raise ProblemError("outer is None. Only bilevel.solve can do without an outer loss.")
