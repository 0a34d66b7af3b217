"""The door between a `Problem` and the solvers, which see only tensors and closures."""

import functools
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn

import torch
from torch import Tensor

from bilevel.binding.inner_data import InnerData
from bilevel.binding.recording import record
from bilevel.data import sharding
from bilevel.data.batches import Batch
from bilevel.data.sources import Sources
from bilevel.guards.review import Guards
from bilevel.losses.check_cache import verdicts_when_asked
from bilevel.losses.hooks import Hooks
from bilevel.losses.loss import BatchLoss, Buffers, Loss
from bilevel.losses.monitor import CallMonitor
from bilevel.problem import Problem, inner_optimizer, require_problem
from bilevel.ranges import Ranges
from bilevel.recipes.reading import Reading
from bilevel.recipes.recipe import as_recipe
from bilevel.state import State
from bilevel.trees.containers import tensors_in
from bilevel.trees.structure import Structure
from solvers.errors import ProblemError
from solvers.inner.optimizers import FirstOrder, Lbfgs
from solvers.inner.plan import Plan
from solvers.inner.problem import InnerProblem
from solvers.inner.shortening import shortened
from solvers.vectors import Layout, Tensors

if TYPE_CHECKING:
    from solvers.compiling.compiler import Compiler

_promises: weakref.WeakKeyDictionary[Problem, dict[Any, Any]] = weakref.WeakKeyDictionary()


class Binding:
    """A problem with its structures taken apart and its data streams open."""

    def __init__(self, problem: Problem) -> None:
        self.problem = require_problem(problem)
        self.params = Structure(problem.params, "params")
        self.hyper = Structure(problem.hyper, "hyper")
        self.layout = Layout(self._per_task(self.params.tensors))
        self.sharded = sharding.is_sharded(problem.sharded)
        self.data = Sources(problem, self.layout.device, self.sharded)
        self._optimizer = inner_optimizer(problem)
        hooks = Hooks(self.params.tensors, problem.tasks)
        verdicts = verdicts_when_asked(problem)
        originals = [*self.params.tensors, *self.hyper.tensors]
        common = (self.params, self.hyper, problem.tasks, self.sharded, verdicts, hooks)

        def level(name: str, function: Any, kind: Any = "loss", hooked: bool = False) -> Loss:
            owners = [function, *self.params.modules, *self.hyper.modules]
            monitor = CallMonitor(name, owners, originals, verdicts, problem.guards)
            return Loss(name, function, kind, *common, monitor, hooked)

        trains = problem.inner_kind == "loss" and isinstance(self._optimizer, FirstOrder)
        self.inner = level("inner", problem.inner, problem.inner_kind, trains and bool(hooks))
        self.outer = level("outer", problem.outer or _no_outer_loss)
        self._stand_in = problem.curvature_loss and level("curvature", problem.curvature_loss)
        self.compiler: Compiler | None = None
        self.guards = Guards(self.inner, self.outer, self._stand_in, problem.guards)
        self.hyper_hooks = Hooks(self.hyper.tensors)
        self.ranges = Ranges(problem.constraints, self.hyper)
        recipe = as_recipe(problem.inner_optimizer)
        self._recipe = Reading(recipe, self.params, self.layout) if recipe else None
        self._first_moments = self._recipe.moments if self._recipe else {}
        if recipe and problem.inner_lr is None:
            recipe.warn_of_lost_scheduler(problem.hyper)

    def compile(self, setting: bool | str) -> None:
        """A promise that the losses are static holds for as long as the problem lives."""
        if setting and self.compiler is None:
            from solvers.compiling.compiler import Compiler

            is_static = setting == "static"
            self.compiler = Compiler(_promises.setdefault(self.problem, {}) if is_static else None)

    @property
    def has_run_under_promise(self) -> bool:
        return any(key[0] == "outer" for key in _promises.get(self.problem, ()))

    def initial_state(self) -> State:
        """Copies, so that nothing a loss does in place can reach the caller's tensors."""
        with torch.no_grad():
            params = self.layout.join(self._per_task(self.params.tensors))
            params = params.clone() if len(self.params.tensors) == 1 else params  # or joining did
            groups = self.hyper.tensors, self.params.buffers, self.hyper.buffers
            hyper, *buffers = ([tensor.clone() for tensor in group] for group in groups)
        state = State(params, hyper, Buffers(*buffers), self._first_moments)
        if self.sharded:
            sharding.take_from_first_rank([state.params, *hyper])
        for tensor in hyper:
            tensor.requires_grad_()
        return state

    def inner_problem(self, state: State, warm_start: bool | None = None) -> InnerProblem:
        """The inner problem from `state`, whose buffers its steps will update. `warm_start` is a
        trainer's, and `None` for a solve that no other follows."""
        problem, optimizer = self.problem, self._optimizer
        self.guards.prepare(state)
        self._note_steering(state)
        # A method that runs to a tolerance needs one fixed loss: the mean over a whole pass.
        whole_pass = isinstance(optimizer, Lbfgs | None) and self.data.has_whole_inner(
            insist=optimizer is not None
        )
        data = InnerData(
            self.inner,
            self._stand_in,
            self.layout,
            self.data,
            state,
            fixed=bool(whole_pass or problem.tasks),
            trains=problem.inner_steps != 0,
            current_params=self.current_params,
            compiler=self.compiler,
        )
        whole = InnerProblem(
            layout=self.layout,
            start=self._start(state),
            hyper=state.hyper,
            next_objective=data.next_objective,
            curvature_objective=None
            if problem.curvature_data is None
            else data.curvature_objective,
            kind=problem.inner_kind,
            stochastic=self.data.has_several("inner") and not (whole_pass or problem.tasks),
            optimizer=self._own_optimizer(state, optimizer) if callable(optimizer) else optimizer,
            steps=problem.inner_steps,
            learning_rate=self._learning_rate(state) if problem.inner_lr else None,
            plan=self._plan(state),
            moments=state.moments if problem.inner_start is None else self._first_moments,
            data=data.minibatches(),
            has_stand_in=problem.curvature_loss is not None,
            record=lambda: record(data),
            progress=data.ticker.step,
            carried=None if warm_start is None else state.memory,
            restarts=warm_start is False,
        )
        return whole if state.stride == 1 else shortened(whole, state.stride)

    def next_outer_batch(self, state: State) -> Batch:
        """A new one, or the tasks' own if both levels share their data."""
        shared = self.problem.outer_data is self.problem.inner_data
        if shared and self.data.latest_tasks is not None:
            return self.data.latest_tasks
        return self.data["outer"].draw(lambda: self.current_params(state, state.params))

    def preview(self, level: Loss, state: State) -> BatchLoss:
        """A level on its next batch, which stays in the stream unless params have yet to move."""
        data = self.data[level.name]
        take = data.draw if level is self.outer and data.depends_on_params else data.peek
        batch = take(lambda: self.current_params(state, state.params))
        return BatchLoss(level, [batch], state.buffers)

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
        self.guards.note("inner_start", pieces)
        return self.layout.join(self._per_task(pieces))

    def _note_steering(self, state: State) -> None:
        def from_tensors(function: Callable[[Any, int], Any], hyper: Tensors, step: int) -> Any:
            return function(self._build_hyper(hyper, state), step)

        problem, settings = self.problem, getattr(self.problem.inner_optimizer, "settings", None)
        for name, function in (("settings", settings), ("inner_lr", problem.inner_lr)):
            if function is not None:
                steering = functools.partial(from_tensors, function)
                self.guards.note_steering(name, steering, state.hyper, problem.inner_steps or 1)

    def _plan(self, state: State) -> Plan | None:
        if self._recipe is None:
            return None
        return self._recipe.plan(lambda hyper: self._build_hyper(hyper, state), self.problem.tasks)

    def _learning_rate(self, state: State) -> Callable[[Tensors, int], Tensor | float]:
        def learning_rate(hyper: Tensors, step: int) -> Tensor | float:
            assert self.problem.inner_lr is not None
            rates = self.problem.inner_lr(self._build_hyper(hyper, state), step)
            self.guards.note("inner_lr", tensors_in(rates))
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
