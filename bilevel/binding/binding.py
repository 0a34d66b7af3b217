"""Turn a `Problem` into the plain tensors and closures that solvers work on."""

import functools
import weakref
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NoReturn

import torch
from torch import Tensor

from bilevel.binding.inner_data import InnerData
from bilevel.binding.recording import record
from bilevel.data import sharding
from bilevel.data.reader import Batch
from bilevel.data.sources import Sources
from bilevel.guards.guards import Guards
from bilevel.guards.loss_checks import PassedChecks
from bilevel.losses.hooks import Hooks
from bilevel.losses.loss import BatchLoss, Loss
from bilevel.losses.monitor import CallMonitor, LossHistory
from bilevel.problem import Problem, inner_optimizer, require_problem
from bilevel.ranges import Ranges
from bilevel.recipes.preconditioner import preconditioner
from bilevel.recipes.reading import RecipeSnapshot
from bilevel.recipes.recipe import as_recipe
from bilevel.state import Buffers, State
from bilevel.trees.containers import tensors_in
from bilevel.trees.structure import Structure
from solvers.errors import ProblemError
from solvers.inner.optimizers import FirstOrder, Lbfgs
from solvers.inner.problem import InnerProblem
from solvers.inner.shortening import shortened
from solvers.vectors import Layout, Tensors

if TYPE_CHECKING:
    from solvers.compiling.compiler import Compiler


@dataclass
class _ProblemCache:
    """What one solve of a `Problem` has found out for later solves of that same object."""

    passed_checks: PassedChecks = field(default_factory=PassedChecks)
    histories: dict[str, LossHistory] = field(default_factory=lambda: defaultdict(LossHistory))
    can_vmap: dict[str, bool] = field(default_factory=dict)
    static_programs: dict[Any, Any] = field(default_factory=dict)
    """What was compiled with `compile="static"`."""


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
        common = self.params, self.hyper, problem.tasks, self.sharded, cache.can_vmap, hooks

        def bind(name: str, function: Any, kind: Any = "loss", hooked: bool = False) -> Loss:
            owners = [function, *self.params.modules, *self.hyper.modules]
            # A curvature loss is meant to differ from the inner one, and may use a fixed model.
            guarded = problem.guards and name != "curvature"
            monitor = CallMonitor(owners, originals, cache.histories[name], guarded)
            return Loss(name, function, kind, *common, monitor, hooked)

        trains = problem.inner_kind == "loss" and isinstance(self._optimizer, FirstOrder)
        self.inner = bind("inner", problem.inner, problem.inner_kind, trains and bool(hooks))
        self.outer = bind("outer", problem.outer or _no_outer_loss)
        self.curvature_loss = problem.curvature_loss and bind("curvature", problem.curvature_loss)
        self.compiler: Compiler | None = None
        self.guards = Guards(self.inner, self.outer, cache.passed_checks, problem.guards)
        self.hyper_hooks = Hooks(self.hyper.tensors)
        self.ranges = Ranges(problem.constraints, self.hyper)
        recipe = as_recipe(problem.inner_optimizer)
        self._recipe = RecipeSnapshot(recipe, self.params, self.layout) if recipe else None
        self._initial_moments = self._recipe.moments if self._recipe else {}
        if recipe and problem.inner_lr is None:
            recipe.warn_of_lost_scheduler(problem.hyper)

    def compile(self, setting: bool | str) -> None:
        """Turn on compiling if a solver asks. Static programs last as long as the problem."""
        if setting and self.compiler is None:
            from solvers.compiling.compiler import Compiler

            self.compiler = Compiler(self._cache.static_programs if setting == "static" else None)

    @property
    def has_static_outer_step(self) -> bool:
        return any(key[0] == "outer" for key in self._cache.static_programs)

    def initial_state(self) -> State:
        """Return a state of copies, so that a loss's writes cannot reach the user's tensors."""
        with torch.no_grad():
            params = self.layout.join(self._per_task(self.params.tensors))
            if len(self.params.tensors) == 1:  # joining copies only if there are several tensors
                params = params.clone()
            groups = self.hyper.tensors, self.params.buffers, self.hyper.buffers
            hyper, *buffers = ([tensor.clone() for tensor in group] for group in groups)
        state = State(params, hyper, Buffers(*buffers), self._initial_moments)
        if self.sharded:
            sharding.take_from_first_rank([state.params, *hyper])
        for tensor in hyper:
            tensor.requires_grad_()
        return state

    def inner_problem(self, state: State, warm_start: bool | None = None) -> InnerProblem:
        """Return the inner problem that starts from `state`. Its steps update the state's buffers.

        `warm_start` is the trainer's setting, or `None` if no other solve follows this one.
        """
        problem, optimizer, live = self.problem, self._optimizer, self.problem.preconditioner
        build_hyper = functools.partial(self.build_hyper, state=state)
        self.guards.prepare(state)
        if settings := getattr(problem.inner_optimizer, "settings", None):
            self._note_settings("settings", settings, state)
        if problem.inner_lr is not None:
            self._note_settings("inner_lr", problem.inner_lr, state)
        # A method that runs to a tolerance needs one fixed loss: the mean over a whole pass.
        whole_pass = isinstance(optimizer, Lbfgs | None) and self.data.has_whole_inner(
            insist=optimizer is not None
        )
        data = InnerData(self, state, fixed=bool(whole_pass or problem.tasks))
        on_curvature_data = None if problem.curvature_data is None else data.curvature_objective
        if callable(optimizer):
            optimizer = functools.partial(self._own_solve, optimizer, state)
        whole = InnerProblem(
            layout=self.layout,
            start=self._start(state),
            hyper=state.hyper,
            next_objective=data.next_objective,
            curvature_objective=on_curvature_data,
            kind=problem.inner_kind,
            stochastic=self.data.has_several("inner") and not (whole_pass or problem.tasks),
            optimizer=optimizer,
            steps=problem.inner_steps,
            learning_rate=functools.partial(self._learning_rate, state)
            if problem.inner_lr
            else None,
            plan=self._recipe.plan(build_hyper, problem.tasks) if self._recipe else None,
            moments=state.moments if problem.inner_start is None else self._initial_moments,
            data=data.minibatches(),
            has_curvature_loss=problem.curvature_loss is not None,
            record=lambda: record(data),
            progress=data.progress.step,
            carried=None if warm_start is None else state.memory,
            restarts=warm_start is False,
            precondition=preconditioner(live, self.params, self.layout) if live else None,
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
        if self.problem.tasks:
            return self.current_params(state, state.params)
        return self.params.export(self.layout.split(state.params), state.buffers.params)

    def export_hyper(self, state: State) -> Any:
        return self.hyper.export(state.hyper, state.buffers.hyper)

    def _per_task(self, tensors: Tensors) -> Tensors:
        tasks = self.problem.tasks
        return [tensor.expand(tasks, *tensor.shape) for tensor in tensors] if tasks else tensors

    def build_hyper(self, hyper: Tensors, state: State) -> Any:
        return self.hyper.build(hyper, [buffer.clone() for buffer in state.buffers.hyper])

    def _start(self, state: State) -> Tensor:
        if self.problem.inner_start is None:
            return state.params
        start = self.problem.inner_start(self.build_hyper(state.hyper, state))
        pieces = self.params.gather_tensors(start, "inner_start", self.params.tensors)
        if any(piece is None for piece in pieces):
            raise ProblemError("inner_start returned None in place of a tensor of params.")
        self.guards.note_result("inner_start", pieces)
        return self.layout.join(self._per_task(pieces))

    def _note_settings(self, name: str, function: Callable[[Any, int], Any], state: State) -> None:
        def on_tensors(hyper: Tensors, step: int) -> Any:
            return function(self.build_hyper(hyper, state), step)

        self.guards.note_settings(name, on_tensors, state.hyper, self.problem.inner_steps or 1)

    def _learning_rate(self, state: State, hyper: Tensors, step: int) -> Tensor | float:
        """Call `inner_lr`, and return a scalar or one rate for each entry of params."""
        assert self.problem.inner_lr is not None
        rates = self.problem.inner_lr(self.build_hyper(hyper, state), step)
        self.guards.note_result("inner_lr", tensors_in(rates))
        if isinstance(rates, int | float):
            return rates
        if isinstance(rates, Tensor) and rates.numel() == 1:
            return rates.reshape(())
        pairs = zip(self.params.gather(rates, "inner_lr"), self.layout.shapes, strict=True)
        like = state.params
        as_tensor = functools.partial(torch.as_tensor, dtype=like.dtype, device=like.device)
        try:
            return self.layout.join([as_tensor(rate).expand(shape) for rate, shape in pairs])
        except (RuntimeError, TypeError) as error:
            raise ProblemError(f"inner_lr's rates do not fit params: {error}") from None

    def _own_solve(self, function: Callable[..., Any], state: State, start: Tensor) -> Tensor:
        """Call the user's function for the inner solve, from a vector to a vector."""
        given = self.export_params(replace(state, params=start))
        solved = function(given, self.export_hyper(state))
        solved = given if solved is None else solved
        if solved is given and state.buffers.params and not self.problem.tasks:
            buffers = self.params.current_buffers(given, state.buffers.params)
            state.buffers = state.buffers._replace(params=buffers)
        like = self.layout.split(start)
        pieces = self.params.gather_tensors(solved, "inner_optimizer", like)
        return self.layout.join(pieces).detach().clone()


def _no_outer_loss(*arguments: Any) -> NoReturn:
    raise ProblemError("outer is None. Only bilevel.solve can do without an outer loss.")
