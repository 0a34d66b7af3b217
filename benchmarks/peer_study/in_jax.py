"""The classifiers' workloads as a JAX user would write them: one jitted function, with scans."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax, tree
from jaxopt.implicit_diff import custom_root
from torch import Tensor
from torch.utils.dlpack import from_dlpack

from peer_study.rows import Run
from peer_study.workloads import PeerWorkload

BETAS = 0.9, 0.999


def cross_entropy(layers: Any, batch: Any) -> Any:
    x, y = batch
    for weight, bias in zip(layers[:-2:2], layers[1:-2:2], strict=True):
        x = jnp.tanh(x @ weight.T + bias)
    log_probs = jax.nn.log_softmax(x @ layers[-2].T + layers[-1])
    return -(log_probs * jax.nn.one_hot(y, 10)).sum(1).mean()


def inner(params: Any, hyper: Any, batch: Any) -> Any:
    decay = sum((jnp.exp(h) * p * p).sum() for p, h in zip(params, hyper, strict=True))
    return cross_entropy(params, batch) + decay / 2


def neumann(workload: PeerWorkload, products: int) -> Run:
    """Return a function that takes JAXopt's implicit gradient at the workload's params."""

    def outer(hyper: Any, params: Any, data: Any) -> Any:
        solved = _implicit(workload.neumann_step, products)(params, hyper, data[0])
        return cross_entropy(solved, data[1])

    return _gradient_by_hyper(outer, workload)


def unrolled_adam(workload: PeerWorkload, steps: int, lr: float, eps: float) -> Run:
    def outer(hyper: Any, params: Any, data: Any) -> Any:
        def step(state: Any, count: Any) -> Any:
            return _adam(state, jax.grad(inner)(state[0], hyper, data[0]), count, lr, eps), None

        zeros = tree.map(jnp.zeros_like, params)
        state, _ = lax.scan(step, (params, zeros, zeros), jnp.arange(1.0, steps + 1))
        return cross_entropy(state[0], data[1])

    return _gradient_by_hyper(outer, workload)


class JaxTrainer:
    """A JAX trainer that continues from our trainer's state: SGD on params, then Adam on hyper."""

    def __init__(
        self,
        saved: Mapping[str, Any],
        batches: Sequence[Sequence[tuple[Tensor, Tensor]]],
        solver: Mapping[str, Any],
        inner_lr: float,
        outer: Mapping[str, Any],
    ) -> None:
        hyper = list(saved["hyper"].values())

        def like_hyper(vector: Tensor) -> list[Tensor]:  # params have hyper's shapes
            pieces = vector.split([part.numel() for part in hyper])
            return [piece.view_as(part) for piece, part in zip(pieces, hyper, strict=True)]

        moments, memory = saved["outer_moments"], saved["solver_memory"]
        carried = [like_hyper(memory[name]) for name in ("v", "target") if name in memory]
        adam = hyper, like_hyper(moments["mean"]), like_hyper(moments["square"])
        self._state = _arrays(
            (like_hyper(saved["params"]), carried, adam, moments["count"].float())
        )
        train, self._validation = _arrays(batches)
        self._train, self._steps = tree.map(lambda *parts: jnp.stack(parts), *train), 1
        method = functools.partial(_METHODS[solver["name"]], solver, inner_lr)

        def step(state: Any, train: Any, validation: Any) -> Any:
            params, carried, adam, count = state
            gradient, params, carried = method(params, carried, adam[0], train, validation)
            adam = _adam(adam, gradient, count + 1, outer["lr"], outer["eps"])
            return params, carried, adam, count + 1

        self._step = jax.jit(step)

    def step(self) -> None:
        validation = self._validation[self._steps % len(self._validation)]
        self._state = jax.block_until_ready(self._step(self._state, self._train, validation))
        self._steps += 1

    @property
    def hyper(self) -> list[Tensor]:
        return [from_dlpack(part) for part in self._state[2][0]]


def _by_soba(solver: Any, lr: float, params: Any, carried: Any, hyper: Any, *data: Any) -> Any:
    (v, target), (train, validation) = carried, data

    def step(state: Any, batch: Any) -> Any:
        params, v, total = state
        gradient, pull = jax.vjp(lambda p, h: jax.grad(inner)(p, h, batch), params, hyper)
        product, mixed = pull(v)
        v = _plus(v, _plus(target, product, -1), solver["step"])
        return (_plus(params, gradient, -lr), v, _plus(total, mixed, -1 / len(train[1]))), None

    (params, v, total), _ = lax.scan(step, (params, v, tree.map(jnp.zeros_like, hyper)), train)
    return total, params, [v, jax.grad(cross_entropy)(params, validation)]


def _by_neumann(solver: Any, lr: float, params: Any, carried: Any, hyper: Any, *data: Any) -> Any:
    train, validation = data
    params, last = _descend(params, hyper, train, lr), (train[0][-1], train[1][-1])
    solved = _implicit(solver["step"], solver["max_iter"])
    gradient = jax.grad(lambda hyper: cross_entropy(solved(params, hyper, last), validation))(hyper)
    return gradient, params, carried


def _by_unrolling(solver: Any, lr: float, params: Any, carried: Any, hyper: Any, *data: Any) -> Any:
    def outer(hyper: Any) -> Any:
        solved = _descend(params, hyper, data[0], lr)
        return cross_entropy(solved, data[1]), solved

    return *jax.grad(outer, has_aux=True)(hyper), carried


_METHODS = {"soba": _by_soba, "neumann": _by_neumann, "unrolled": _by_unrolling}


def _descend(params: Any, hyper: Any, train: Any, lr: float) -> Any:
    def step(params: Any, batch: Any) -> Any:
        return _plus(params, jax.grad(inner)(params, hyper, batch), -lr), None

    return lax.scan(step, params, train)[0]


def _implicit(step: float, products: int) -> Any:
    def series(product: Any, rhs: Any) -> Any:
        def add_term(_: int, sums: Any) -> Any:
            term = _plus(sums[0], product(sums[0]), -step)
            return term, _plus(sums[1], term, 1)

        return tree.map(lambda x: step * x, lax.fori_loop(0, products, add_term, (rhs, rhs))[1])

    return custom_root(jax.grad(inner), solve=series)(lambda params, hyper, batch: params)


def _adam(state: Any, gradient: Any, count: Any, lr: float, eps: float) -> Any:
    at, mean, square = state
    mean = tree.map(lambda m, g: BETAS[0] * m + (1 - BETAS[0]) * g, mean, gradient)
    square = tree.map(lambda s, g: BETAS[1] * s + (1 - BETAS[1]) * g * g, square, gradient)

    def direction(m: Any, s: Any) -> Any:
        # Without the floor, an entry whose gradient is zero makes the result NaN.
        return m / (1 - BETAS[0] ** count) / (jnp.sqrt(s / (1 - BETAS[1] ** count) + 1e-30) + eps)

    return _plus(at, tree.map(direction, mean, square), -lr), mean, square


def _plus(base: Any, term: Any, weight: float) -> Any:
    return tree.map(lambda a, b: a + weight * b, base, term)


def _gradient_by_hyper(outer: Callable[..., Any], workload: PeerWorkload) -> Run:
    gradient = jax.jit(jax.grad(outer))
    arguments = _arrays((workload.problem.hyper, workload.problem.params, workload.data))
    # The result stays a JAX array, so that its conversion to a tensor is not timed.
    return lambda: jax.block_until_ready(gradient(*arguments))


def _arrays(tensors: Any) -> Any:
    return tree.map(lambda tensor: jnp.asarray(tensor.detach().numpy()), tensors)
