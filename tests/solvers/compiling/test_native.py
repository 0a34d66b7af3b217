"""Machine code computes what torch does, on other values than it was recorded with."""

import math
import random

import pytest
import torch
from torch.nn import functional as F

from solvers.compiling import graph
from solvers.compiling.native.program import Program
from solvers.compiling.tracing.recorder import record
from solvers.traceable import Later

DTYPES = [torch.float32, torch.float64]


def compiled(routine, *examples, threads=1):
    return Program(record(routine, examples)[0], threads)


def assert_repeats(routine, make, threads=1):
    program, arguments = compiled(routine, *make(), threads=threads), make()
    before = [argument.clone() for argument in arguments]
    found = program(*arguments)
    torch.testing.assert_close(arguments, before, rtol=0, atol=0, equal_nan=True)
    tolerance = 1e-11 if arguments[0].dtype == torch.float64 else 2e-4
    expected = [tensor.detach() for tensor in routine(*arguments)]
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance, equal_nan=True)


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_formula_on_ordinary_and_special_values(dtype):
    def routine(x, y):
        unary = "neg reciprocal abs sgn sign sqrt rsqrt exp expm1 log log1p sin cos erf tanh relu"
        binary = "add sub mul div pow maximum minimum eq ne lt le gt ge logical_and logical_or"
        return [
            *(getattr(x, name)() for name in [*unary.split(), "sigmoid", "logical_not"]),
            *(getattr(x, name)(y) for name in binary.split()),
            torch.stack([x**power for power in (0, 0.5, 1, 2, 3, -1, -2, 1.5)]),
            torch.stack([1 - x, F.silu(x), x.clamp(-0.5, 0.25), x.masked_fill(y > 0, -math.inf)]),
            torch.stack([x.add(y, alpha=3), x.sub(y, alpha=0.5), x.addcmul(y, y, value=2)]),
            ((x > 0) + (y > 0)) * (x > y).long() - 2,
            x.view(4, -1).amax(0),
            x.view(4, -1).amax(1),
        ]

    def make():
        special = torch.tensor([0, 1, -1, math.inf, -math.inf, math.nan])
        x, y = torch.cartesian_prod(special, special).T
        return [torch.cat([own, torch.randn(40)]).to(dtype) for own in (x, y)]

    assert_repeats(routine, make)


def test_losses_and_their_first_two_derivatives():
    def routine(x, labels):
        x = x.detach().requires_grad_()
        losses = [
            *(F.cross_entropy(x, labels, reduction=r) for r in ("mean", "sum", "none")),
            F.cross_entropy(x, labels, ignore_index=1, label_smoothing=0.1),
            F.cross_entropy(x, labels, weight=x[0].detach().exp()),
            *(F.mse_loss(x[1:], x[:-1].sigmoid(), reduction=r) for r in ("mean", "none")),
            x.softmax(0)[:, 1] * x.relu().mean(1) * x.tanh().norm(dim=1),
            x.lerp(x.flip(0), 0.3) * F.one_hot(labels, 3),
            (x @ x[0]) @ x[:, 2] + x[:1] @ x.T @ x[:, :1],
        ]
        (first,) = torch.autograd.grad(sum(own.sin().sum() for own in losses), x, create_graph=True)
        return [*losses, first, *torch.autograd.grad(first.square().sum(), x)]

    assert_repeats(routine, lambda: [torch.randn(20, 3).double(), torch.randint(3, [20])])


def test_views_and_writes_in_place():
    def routine(x):
        y = x.transpose(0, 2) * 2
        before = y.sum((0, 2))
        y[1:3, :, ::2] += x.permute(2, 1, 0)[:2, :, :1]
        y.diagonal(0, 0, 1).zero_()
        y[0].masked_fill_(y[1] > 0, 7).t_()
        torch.mul(y[2], y[3], out=y[4])
        shifted = (x + 1).flatten()[3:-2].unfold(0, 4, 3).exp()
        halves = x.bfloat16().mT
        return [before, y, y, x, shifted, torch.cat([y[:0], y, -y], 0), halves, x.sort(1).indices]

    assert_repeats(routine, lambda: [torch.randn(3, 4, 5).double()])


@pytest.mark.parametrize(("dtype", "threads"), [(torch.float32, 2), (torch.float64, 1)])
def test_products_and_sums_of_any_shape_and_layout(dtype, threads):
    sizes = random.Random(0)
    shapes = [[sizes.choice([2, 7, 16, 33, 64, 130, 600]) for _ in "mkn"] for _ in range(40)]

    def routine(a, b):
        found = [a.sum(0), a.sum(1), a.sum() / 600, (a * b.T).view(6, 100, 600).sum(1)]
        for at, (m, k, n) in enumerate(shapes):
            found.append((a.T if at & 1 else a)[:m, :k] @ (b.T if at & 2 else b)[-k:, -n:])
        return [*found, a.view(60, 60, 100)[:3] @ b.view(60, 60, 100)[:3].mT]

    assert_repeats(routine, lambda: [torch.randn(600, 600, dtype=dtype) for _ in "ab"], threads)


def test_a_view_is_found_in_another_layout_or_said_to_be_absent():
    draw, found = random.Random(0), 0
    for _ in range(300):
        shape = tuple(draw.randint(1, 4) for _ in range(3))
        ours, theirs = (graph.dense_strides(shape, draw.sample(range(3), 3)) for _ in "ab")
        first, second = (torch.empty_strided(shape, s) for s in (ours, theirs))
        second.copy_(first.normal_())
        flat = first.as_strided([first.numel()], [1])
        view = draw.choice([flat[draw.randrange(len(flat)) :: draw.randint(1, 3)], first[-1].T])
        value = graph.Value(first.dtype, shape, ours)
        seen = graph.View(value, tuple(view.shape), view.stride(), view.storage_offset())
        if where := graph.through(seen, theirs):
            found += 1
            assert torch.equal(second.as_strided(view.shape, *where), view)
    assert 150 < found < 300


def test_what_a_later_stage_shares_is_computed_once_and_kept_apart_for_each_run():
    def routine(x, scale):
        return [Later(lambda v: [(x * scale).exp() * v], [x])]

    program = compiled(routine, torch.ones(3), 1.0)
    (first,), (second,) = program(torch.zeros(3), 2.0), program(torch.ones(3), 3.0)
    assert first(torch.full([3], 2.0))[0].tolist() == [2, 2, 2]
    assert second(torch.ones(3).double())[0].tolist() == pytest.approx([math.exp(3)] * 3)
    assert program.source.split("void run1")[1].count("loop") == 1
    with pytest.raises(RuntimeError, match="shape"):
        first(torch.ones(2))


def test_a_check_of_torchs_still_raises():
    program = compiled(lambda x: [torch.linalg.cholesky(x)], torch.eye(2))
    with pytest.raises(torch.linalg.LinAlgError):
        program(-torch.eye(2))
