"""What has been found out about a problem, kept for later problems that are built alike.

A loop may make a new `Problem` in each round, from new closures around new tensors. It is the
same problem if all is the same but the values in its tensors.
"""

import functools
import types
import weakref
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from bilevel.losses.hooks import hooks_on
from bilevel.losses.monitor import is_watched
from bilevel.problem import Problem
from bilevel.trees.containers import captured, parts

_DEPTH, _WIDTH = 8, 64
"""Limits on the description, which must not go through a dataset's examples."""
_latest: weakref.WeakKeyDictionary[Problem, tuple[int, dict[str, Any]]] = (
    weakref.WeakKeyDictionary()
)


def verdicts_when_asked(problem: Problem) -> Callable[[], dict[str, Any]]:
    """A loss that is skipped under a promise never needs them."""
    found: list[dict[str, Any]] = []

    def verdicts() -> dict[str, Any]:
        if not found:
            found.append(verdicts_on(problem))
        return found[0]

    return verdicts


def verdicts_on(problem: Problem) -> dict[str, Any]:
    """A loop over one `Problem` is described again as often as a trainer's batches are watched."""
    count, verdicts = _latest.get(problem, (0, {}))
    if is_watched(count + 1):
        steering = problem.inner_lr, getattr(problem.inner_optimizer, "settings", None)
        own = problem.inner, problem.outer, problem.params, problem.hyper, *steering
        verdicts = _verdicts((problem.tasks, problem.inner_kind, _describe(own, _DEPTH, {})))
    _latest[problem] = count + 1, verdicts
    return verdicts


@functools.lru_cache(maxsize=32)
def _verdicts(description: Any) -> dict[str, Any]:
    return {}


def _describe(value: Any, depth: int, seen: dict[int, Any]) -> Any:
    if value is None or isinstance(value, int | float | str | type):
        return value
    if id(value) in seen or not depth:
        return type(value)
    seen[id(value)] = value
    if isinstance(value, Tensor):
        hooks = _describe(hooks_on(value), depth, seen) if hooks_on(value) else None
        return value.shape[1:], value.dtype, value.layout, value.requires_grad, hooks
    if isinstance(value, nn.Module):
        held: Any = {k: v for k, v in vars(value).items() if not isinstance(v, dict | set) or v}
        layers = tuple(
            _describe(layer, _DEPTH, seen) for layer in held.pop("_modules", {}).values()
        )
        return type(value), layers, *(_describe(part, depth - 1, seen) for part in held.values())
    name, contents = _take_apart(value)
    return name, *(_describe(part, depth - 1, seen) for part in contents)


def _take_apart(value: Any) -> tuple[Any, list[Any]]:
    if isinstance(value, types.FunctionType):
        held = [part for part in captured(value).values() if type(part) is not types.ModuleType]
        return value.__code__, [*held, value.__defaults__, value.__kwdefaults__]
    if isinstance(value, functools.partial):
        return functools.partial, [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, types.MethodType):
        return types.MethodType, [value.__func__, value.__self__]
    if isinstance(value, types.BuiltinFunctionType | types.MethodDescriptorType):
        return value.__qualname__, []
    if isinstance(value, dict | list | tuple) and len(value) > _WIDTH:
        return type(value), []
    return type(value), list(parts(value)[0].values())
