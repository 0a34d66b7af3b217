"""Which tests a problem and its solver call for, and the words for what they find."""

import contextlib
import functools
import logging
import warnings
from collections.abc import Callable
from typing import NamedTuple

from bilevel.guards import carried
from bilevel.guards.derivatives import Comparison
from bilevel.guards.probe import Probe
from bilevel.losses.hooks import hooks_on
from bilevel.losses.loss import Loss
from bilevel.losses.monitor import Call, Traits
from solvers.derivatives.autodiff import grad

ALWAYS_COMPARED = 10**6
"""A loss that touches more values is compared with differences only if something is suspect."""
MOST_COMPARED = 10**8
"""Above this, a copy in float64 might not fit in memory."""

_LEVELS = ("inner", "outer")
_log = logging.getLogger(__name__)


class SolverAssumptions(NamedTuple):
    """What the solver took for granted."""

    solver: str
    follows_steps: bool
    """Whether it differentiated the steps, and not the minimum of the loss."""
    second_derivatives: bool
    through_params: bool
    """Whether the inner gradient's derivative by params entered, beside that by hyper."""
    trained: bool
    """Whether any inner step was taken."""
    converged: bool


class Examination(contextlib.ExitStack):
    """Each test returns a message, or an empty one. On leaving, all generators are put back."""

    def __init__(self, inner: Loss, outer: Loss, calls: dict[str, Call]) -> None:
        """`calls` has one for each level that is to be examined, by its name."""
        super().__init__()
        self._inner, self._outer, self._calls = inner, outer, calls
        self._traits = tuple(calls[n].traits if n in calls else frozenset() for n in _LEVELS)
        self._probes: dict[str, Probe] = {}

    def findings(self, assumptions: SolverAssumptions) -> list[tuple[str, str]]:
        known = self._inner.verdicts().setdefault("findings", {})
        key = assumptions, self._traits, *self._calls, bool(self._inner.hooks.changed)
        if key not in known:
            known[key] = self._first_cause(assumptions)
        said = self._hooks() if "inner" in self._calls else ""
        return [*known[key], ("hooks", said)] if said else known[key]

    def _first_cause(self, assumptions: SolverAssumptions) -> list[tuple[str, str]]:
        """State and writes spoil the derivatives too, so the first cause stands for the rest."""
        levels = [level for level in (self._inner, self._outer) if level.name in self._calls]
        tests: list[tuple[str, Callable[[], str]]] = []
        if "inner" in self._calls:
            tests += [("writes", self.writes)]
            if assumptions.trained:
                tests += [("state", functools.partial(self._state, level)) for level in levels]
            tests += [("derivatives", functools.partial(self._inner_derivatives, assumptions))]
        if "outer" in self._calls:
            tests += [("derivatives", self._outer_derivative)]
        return next(([(cause, said)] for cause, test in tests if (said := test())), [])

    def writes(self) -> str:
        def test() -> str:
            writes = self._probe(self._inner).trace.writes
            if not writes:
                return ""
            index, place = next(iter(writes.items()))
            return (
                f"The inner loss writes to {self._inner.params.labels[index]} {place}, and no "
                "gradient follows such a write. Compute the constrained value from the parameter, "
                "as torch.nn.utils.parametrize does, and leave the parameter as it is."
            )

        return self._once("writes", test)

    def _state(self, level: Loss) -> str:
        def test() -> str:
            inner, reader = self._probe(self._inner), self._probe(level)
            if not (inner.repeats and reader.repeats):
                return _unrepeatable(reader)
            if names := carried.lost_attributes(inner, reader):
                return (
                    f"The inner loss sets {_some(names)}, and the {level.name} loss depends on it. "
                    "Each call gets a new copy of the model, so that is lost. Keep it in a buffer."
                )
            if not (names := carried.moving_buffers(inner, reader, advance=not level.tasks)):
                return ""
            why = (
                "with tasks, buffers keep their first values"
                if level.tasks
                else "the hypergradient takes buffers for constants, though these follow params"
            )
            return (
                f"The {level.name} loss depends on a buffer that training changes "
                f"({_some(names)}), but {why}. Keep BatchNorm in training mode in both losses. "
                "Freeze other such layers with .eval(), or use one without state, as weight_norm."
            )

        return self._once(f"state in {level.name}", test)

    def _inner_derivatives(self, assumptions: SolverAssumptions) -> str:
        level = self._inner
        if assumptions.second_derivatives:
            hooked = assumptions.follows_steps and bool(level.hooks.changed)

            def second(comparison: Comparison) -> float:
                return comparison.second(
                    assumptions.through_params, level.hooks if hooked else None
                )

            key = f"second {assumptions.through_params} {hooked}"
            if found := self._once(key, lambda: self._compare(level, "second", second, hooked)):
                return found
        if assumptions.follows_steps or level.kind != "loss":
            return ""

        def first() -> str:
            # With detached values alone, a right second derivative is all that is needed.
            if assumptions.second_derivatives and not self._probe(level).trace.reshapers:
                return ""
            return self._compare(level, "first", Comparison.first)

        return self._once(f"first {assumptions.second_derivatives}", first)

    def _outer_derivative(self) -> str:
        def test() -> str:
            probe = self._probe(self._outer)
            if probe.loses_params:
                return (
                    "The outer loss has no gradient by params, so the hypergradient misses all "
                    "that training does. Compute it outside torch.no_grad() and inference_mode(), "
                    "and without .item(). For an accuracy, return (a smooth loss, {name: number})."
                )
            trace = probe.trace
            if trace.cuts and not trace.reshapers:  # a surrogate, written for its gradient
                return ""
            return self._compare(self._outer, "first", Comparison.first)

        return self._once("outer", test)

    def _compare(
        self,
        level: Loss,
        order: str,
        error_of: Callable[[Comparison], float],
        hooked: bool = False,
    ) -> str:
        probe = self._probe(level)
        trace = probe.trace
        suspects = [*trace.reshapers, *["a hook on params"] * hooked, *trace.cuts]
        is_plain = not (suspects or trace.is_unusual)
        if not probe.repeats or (trace.size > ALWAYS_COMPARED and is_plain):
            return ""
        error, obstacle = 0.0, f"it touches over {MOST_COMPARED:,} values"
        if trace.size <= MOST_COMPARED:
            try:
                error, obstacle = error_of(Comparison(probe)), ""
            except Exception as failure:  # a loss may fail in float64 in any way
                _log.debug("The %s loss was not compared.", level.name, exc_info=True)
                obstacle = f"it failed in float64 with {type(failure).__name__}"
        if obstacle and (certain := [s for s in suspects if s not in trace.reads]):
            return (
                f"The {level.name} loss could not be tested, as {obstacle}, and its derivatives "
                f"may be spoilt by {certain[0]}. Try bilevel.check on a small copy in float64."
            )
        if not error:
            return ""
        cause = " or ".join(suspects[:2]) or "an operation whose derivative torch gets wrong"
        return (
            f"The {order} derivative of the {level.name} loss differs from finite differences by "
            f"{error:.1e}, relatively, so the hypergradient is not that of training on it. The "
            f"likely cause is {cause}. Write that part with plain differentiable operations."
        )

    def _hooks(self) -> str:
        """Those on params that the inner solve did not apply."""
        level = self._inner
        for name, tensor in zip(level.params.names, level.params.tensors, strict=True):
            if hooks_on(tensor, "_post_accumulate_grad_hooks"):
                label = level.params.label(name)
                return (
                    f"{label} has a post-accumulate-grad hook, which is never called here. If it "
                    "changes the gradient, register it with register_hook."
                )
        if not level.hooks or level.hooks.were_applied:
            return ""

        def test() -> str:
            probe = self._probe(level)
            params, hyper = probe.start()
            values = probe.evaluate(params, hyper).values
            hooks = level.hooks.anew()
            hooks.apply(grad(values[0], params) if level.kind == "loss" else values)
            if not hooks.changed:
                return ""
            return (
                f"A hook changes the gradient of {level.params.labels[min(hooks.changed)]}, but "
                "this inner solve does not apply hooks. Give an inner loss and a first-order "
                'inner_optimizer, such as sgd or adam, and use solver="unrolled".'
            )

        return self._once("hooks", test)

    def _once(self, key: str, test: Callable[[], str]) -> str:
        """A call that does nothing but what a sound one did is taken to be sound."""
        earlier: dict[tuple[Traits, ...], str] = self._inner.verdicts().setdefault(key, {})
        if self._traits not in earlier:
            sound = (traits for traits, said in earlier.items() if not said)
            if any(all(map(frozenset.issubset, self._traits, traits)) for traits in sound):
                return ""
            try:
                earlier[self._traits] = test()
            except Exception:  # the step itself worked, and a guard must not undo that
                _log.debug("The guard of %s failed.", key, exc_info=True)
                earlier[self._traits] = ""
        return earlier[self._traits]

    def _probe(self, level: Loss) -> Probe:
        if level.name not in self._probes:
            self.enter_context(level.monitor.generators.untouched())
            self.enter_context(warnings.catch_warnings(action="ignore"))
            self._probes[level.name] = Probe(level, self._calls[level.name])
        return self._probes[level.name]


def _unrepeatable(probe: Probe) -> str:
    """Noise from elsewhere does no harm, but a memory of earlier params does."""
    if probe.repeats or not probe.trace.cuts:
        return ""
    return (
        f"The {probe.level.name} loss gives another value each time on the same arguments, and may "
        f"be keeping {probe.trace.cuts[0]}. Solvers call it more often than a training loop, and "
        "no gradient follows such state. Make the loss a function of its arguments alone."
    )


def _some(names: list[str]) -> str:
    return ", ".join(names[:2]) + f" and {len(names) - 2} more" * (len(names) > 2)
