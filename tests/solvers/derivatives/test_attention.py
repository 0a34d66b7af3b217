"""The fused kernel's second derivative, against autograd's of the plain formula."""

import weakref

import pytest
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.functional import scaled_dot_product_attention
from torch.utils.checkpoint import checkpoint

import bilevel
from solvers.derivatives import attention
from solvers.derivatives.autodiff import graph_nodes

BLIND_ROW = (torch.arange(30).view(5, 6) % 4 > 0) & (torch.arange(5) != 2)[:, None]
CASES = {
    "plain": {},
    "causal": {"is_causal": True, "scale": 0.7},
    "a query that sees nothing": {"attn_mask": BLIND_ROW},
    "padding": {"attn_mask": (torch.arange(6) < torch.tensor([[3], [6], [4]]))[:, None, None]},
    "bias": {"attn_mask": torch.linspace(-2, 2, 60).double().view(1, 2, 5, 6)},
}


def problem(attend):
    generator = torch.Generator().manual_seed(0)
    q, k, v = (torch.randn(3, 2, n, 4, generator=generator).double() for n in (5, 6, 6))
    return bilevel.Problem(
        lambda p, hyper: (attend(p["q"] * hyper[0], p["k"], p["v"]) - hyper[1]).pow(4).mean(),
        lambda p, hyper: sum(part.sin().sum() for part in p.values()),
        {"q": q, "k": k, "v": v},
        torch.tensor([1.0, 0.3]).double(),
        inner_optimizer={"name": "sgd", "lr": 1.0},
        inner_steps=3,
    )


@pytest.fixture
def completed(monkeypatch):
    """How many nodes were given the second derivative, with the gradient held to the plain one."""

    def count(attend, solver="unrolled"):
        with sdpa_kernel(SDPBackend.MATH):
            expected = bilevel.hypergradient(problem(attend), solver).grad
        calls, complete = [], attention.complete
        monkeypatch.setattr(attention, "complete", lambda node: calls.append(complete(node)))
        monkeypatch.setattr(attention, "_ENTRIES", 120)  # two examples, and then one
        found = bilevel.hypergradient(problem(attend), solver).grad
        torch.testing.assert_close(found, expected, rtol=1e-9, atol=0)
        return len(calls)

    return count


GAUSS_NEWTON = {"name": "cg", "curvature": "gauss_newton", "damping": 1.0}
newer = pytest.mark.skipif(
    not hasattr(torch._C._autograd.SavedTensor, "unpack_hook"), reason="falls back to the formula"
)


@newer
@pytest.mark.parametrize("solver", ["unrolled", "forward", {"name": "cg", "damping": 1.0}], ids=str)
@pytest.mark.parametrize("options", CASES.values(), ids=CASES)
def test_the_fused_kernel_is_kept(completed, options, solver):
    assert completed(lambda *qkv: scaled_dot_product_attention(*qkv, **options), solver)


@newer
def test_with_constant_keys_and_under_gauss_newton(completed):
    keys = torch.linspace(-1, 1, 144).double().view(3, 2, 6, 4)

    def attend(q, k, v):
        return bilevel.mark_outputs(scaled_dot_product_attention(q, keys, k * v))

    assert completed(attend, GAUSS_NEWTON)


def recomputed(*qkv):
    return checkpoint(scaled_dot_product_attention, *qkv, use_reentrant=False)


def with_shared_heads(q, k, v):
    return scaled_dot_product_attention(q, k[:, :1], v[:, :1], enable_gqa=True)


@pytest.mark.parametrize("attend", [recomputed, with_shared_heads])
def test_what_it_does_not_cover_takes_the_plain_formula(completed, attend):
    assert not completed(attend)


@newer
def test_a_loss_that_holds_attentions_derivative_is_left_to_the_plain_formula():
    q = torch.ones(1, 1, 2, 4, requires_grad=True)
    output = scaled_dot_product_attention(q, q, q)
    (slope,) = torch.autograd.grad(output.sum(), q, create_graph=True)
    assert attention.completable(graph_nodes([output]))
    assert not attention.completable(graph_nodes([output, slope]))


def test_a_torch_that_names_its_kernel_otherwise_takes_the_plain_formula(completed, monkeypatch):
    monkeypatch.setattr(attention, "_KERNEL", "Another")
    assert not completed(scaled_dot_product_attention)


def test_a_steps_graph_is_freed_without_the_collector():
    queries, most = weakref.WeakValueDictionary(), []

    def attend(q, k, v):
        queries[id(q)] = q
        most.append(len(queries))
        return scaled_dot_product_attention(q, k, v)

    bilevel.hypergradient(problem(attend), "forward")
    assert max(most[-3:]) <= 2
