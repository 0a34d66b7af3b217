"""Turn a `Problem` into the plain tensors and closures that solvers work on."""

import functools
import weakref
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NoReturn

import torch
from torch import Tensor

from bilevel.binding.inner_data import InnerData
from bilevel.binding.recording import record
from bilevel.data import sharding
from bilevel.data.batches import Batch
from bilevel.data.sources import Sources
from bilevel.guards.review import Guards
from bilevel.losses.buffers import Buffers
from bilevel.losses.hooks import Hooks
from bilevel.losses.loss import BatchLoss, Loss
from bilevel.losses.monitor import CallMonitor, LossHistory
from bilevel.problem import Problem, inner_optimizer, require_problem
from bilevel.ranges import Ranges
from bilevel.recipes.preconditioner import preconditioner
from bilevel.recipes.reading import RecipeSnapshot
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


@dataclass
class _ProblemCache:
    """What one solve of a `Problem` has found out for later solves of that same object."""

    passed_checks: set[Hashable] = field(default_factory=set)
    """The guards' checks that the losses pass whatever values their tensors hold."""
    histories: dict[str, LossHistory] = field(default_factory=lambda: defaultdict(LossHistory))
    """What the monitors have seen, by the name of the loss."""
    can_vmap: dict[str, Any] = field(default_factory=dict)
    """For each loss, whether `vmap` over the tasks gives the same as one task at a time."""
    static_programs: dict[Any, Any] = field(default_factory=dict)
    """What was compiled under the promise `compile="static"`."""


# Kept beside the problem, so that no copy or pickle of the problem takes the cache along.
_caches: weakref.WeakKeyDictionary[Problem, _ProblemCache] = weakref.WeakKeyDictionary()


class Binding:
    """A problem made ready to solve: its tensors are listed, and its data streams are open."""

    def __init__(self, problem: Problem) -> None:
        self.problem = require_problem(problem)
        self.params = Structure(problem.params, "params")
        self.hyper = Structure(problem.hyper, "hyper")
        self.layout = Layout(self._per_task(self.params.tensors))
        self.sharded = sharding.is_sharded(problem.sharded)
        self.data = Sources(problem, self.layout.device, self.sharded)
        self._optimizer = inner_optimizer(problem)
        self._cache = cache = _caches.setdefault(problem, _ProblemCache())
        hooks = Hooks(self.params.tensors, problem.tasks)
        originals = [*self.params.tensors, *self.hyper.tensors]
        common = self.params, self.hyper, problem.tasks, self.sharded, lambda: cache.can_vmap, hooks

        def bind(name: str, function: Any, kind: Any = "loss", hooked: bool = False) -> Loss:
            owners = [function, *self.params.modules, *self.hyper.modules]
            # A curvature loss is meant to differ from the inner one, and may use a fixed model.
            guarded = problem.guards and name != "curvature"
            monitor = CallMonitor(owners, originals, cache.histories[name], guarded)
            return Loss(name, function, kind, *common, monitor, hooked)

        trains = problem.inner_kind == "loss" and isinstance(self._optimizer, FirstOrder)
        self.inner = bind("inner", problem.inner, problem.inner_kind, trains and bool(hooks))
        self.outer = bind("outer", problem.outer or _no_outer_loss)
        self._curvature_loss = problem.curvature_loss and bind("curvature", problem.curvature_loss)
        self.compiler: Compiler | None = None
        self.guards = Guards(self.inner, self.outer, cache.passed_checks, problem.guards)
        self.hyper_hooks = Hooks(self.hyper.tensors)
        self.ranges = Ranges(problem.constraints, self.hyper)
        recipe = as_recipe(problem.inner_optimizer)
        self._recipe = RecipeSnapshot(recipe, self.params, self.layout) if recipe else None
        self._first_moments = self._recipe.moments if self._recipe else {}
        if recipe and problem.inner_lr is None:
            recipe.warn_of_lost_scheduler(problem.hyper)

    def compile(self, setting: bool | str) -> None:
        """Turn on compiling if a solver asks. Static programs last as long as the problem."""
        if setting and self.compiler is None:
            from solvers.compiling.compiler import Compiler

            self.compiler = Compiler(self._cache.static_programs if setting == "static" else None)

    @property
    def has_run_under_promise(self) -> bool:
        """Whether an outer step of this problem has been compiled with `compile="static"`."""
        return any(key[0] == "outer" for key in self._cache.static_programs)

    def initial_state(self) -> State:
        """Return a state of copies, so that a loss's writes cannot reach the user's tensors."""
        with torch.no_grad():
            params = self.layout.join(self._per_task(self.params.tensors))
            if len(self.params.tensors) == 1:  # joining copies only if there are several tensors
                params = params.clone()
            groups = self.hyper.tensors, self.params.buffers, self.hyper.buffers
            hyper, *buffers = ([tensor.clone() for tensor in group] for group in groups)
        state = State(params, hyper, Buffers(*buffers), self._first_moments)
        if self.sharded:
            sharding.take_from_first_rank([state.params, *hyper])
        for tensor in hyper:
            tensor.requires_grad_()
        return state

    def inner_problem(self, state: State, warm_start: bool | None = None) -> InnerProblem:
        """Return the inner problem that starts from `state`. Its steps update the state's buffers.

        `warm_start` is the trainer's setting, or `None` if no other solve follows this one.
        """
        problem, optimizer = self.problem, self._optimizer
        self.guards.prepare(state)
        self._note_settings(state)
        # A method that runs to a tolerance needs one fixed loss: the mean over a whole pass.
        whole_pass = isinstance(optimizer, Lbfgs | None) and self.data.has_whole_inner(
            insist=optimizer is not None
        )
        data = InnerData(
            self.inner,
            self._curvature_loss,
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
            has_curvature_loss=problem.curvature_loss is not None,
            record=lambda: record(data),
            progress=data.progress.step,
            carried=None if warm_start is None else state.memory,
            restarts=warm_start is False,
            precondition=problem.preconditioner
            and preconditioner(problem.preconditioner, self.params, self.layout),
        )
        return whole if state.stride == 1 else shortened(whole, state.stride)

    def next_outer_batch(self, state: State) -> Batch:
        """Draw an outer batch. Tasks whose two losses share their data reuse the inner batch."""
        shared = self.problem.outer_data is self.problem.inner_data
        if shared and self.data.latest_tasks is not None:
            return self.data.latest_tasks
        return self.data["outer"].draw(lambda: self.current_params(state, state.params))

    def preview(self, loss: Loss, state: State) -> BatchLoss:
        """Return a loss on its next batch, for a dry run, and leave that batch in the stream.

        An outer batch that is made from params is not kept, since params have yet to be trained.
        """
        data = self.data[loss.name]
        take = data.draw if loss is self.outer and data.depends_on_params else data.peek
        batch = take(lambda: self.current_params(state, state.params))
        return BatchLoss(loss, [batch], state.buffers)

    def current_params(self, state: State, params: Tensor) -> Any:
        """Return a detached copy of params for a data function, at less cost than an export."""
        pieces = self.layout.split(params.detach().clone())
        if self.problem.tasks:
            return self.params.by_name(pieces)
        return self.params.build(pieces, [buffer.clone() for buffer in state.buffers.params])

    def export_params(self, state: State) -> Any:
        """Return a copy of the state's params in the user's structure."""
        if self.problem.tasks:
            return self.current_params(state, state.params)
        return self.params.export(self.layout.split(state.params), state.buffers.params)

    def export_hyper(self, state: State) -> Any:
        """Return a copy of the state's hyper in the user's structure."""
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
        self.guards.note_result("inner_start", pieces)
        return self.layout.join(self._per_task(pieces))

    def _note_settings(self, state: State) -> None:
        """Hand the guards the functions by which hyper sets the inner optimiser."""

        def from_tensors(function: Callable[[Any, int], Any], hyper: Tensors, step: int) -> Any:
            return function(self._build_hyper(hyper, state), step)

        problem, settings = self.problem, getattr(self.problem.inner_optimizer, "settings", None)
        for name, function in (("settings", settings), ("inner_lr", problem.inner_lr)):
            if function is not None:
                on_tensors = functools.partial(from_tensors, function)
                self.guards.note_settings(name, on_tensors, state.hyper, problem.inner_steps or 1)

    def _plan(self, state: State) -> Plan | None:
        if self._recipe is None:
            return None
        return self._recipe.plan(lambda hyper: self._build_hyper(hyper, state), self.problem.tasks)

    def _learning_rate(self, state: State) -> Callable[[Tensors, int], Tensor | float]:
        """Wrap `inner_lr` so that it returns a scalar, or one rate for each entry of params."""

        def learning_rate(hyper: Tensors, step: int) -> Tensor | float:
            assert self.problem.inner_lr is not None
            rates = self.problem.inner_lr(self._build_hyper(hyper, state), step)
            self.guards.note_result("inner_lr", tensors_in(rates))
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
        """Wrap the user's function for the inner solve as one from a vector to a vector."""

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
