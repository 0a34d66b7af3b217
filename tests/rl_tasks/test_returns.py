import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from rl_tasks.returns import discounted_returns


def continues_for(lengths):
    return torch.tensor([step < length - 1 for length in lengths for step in range(length)])


def plain_loop(rewards, discount, continues):
    returns, following = [], 0
    for reward, goes_on in zip(rewards.flip(0), continues.flip(0), strict=True):
        following = reward + discount * following * goes_on
        returns.append(following)
    return torch.stack(returns[::-1])


@given(st.lists(st.integers(1, 6), min_size=1, max_size=4), st.floats(0, 1))
def test_no_return_crosses_into_another_episode(lengths, discount):
    rewards, continues = torch.arange(1.0, sum(lengths) + 1).double(), continues_for(lengths)
    expected = plain_loop(rewards, discount, continues)
    torch.testing.assert_close(discounted_returns(rewards, discount, continues), expected)


@pytest.mark.parametrize(("discount", "length"), [(0.0, 2000), (0.999, 2000), (0.9, 1)])
def test_float32_returns_and_gradients_match_a_float64_loop(discount, length):
    rewards, weights, continues = torch.rand(length), torch.rand(length), continues_for([length])

    def value_and_gradients(function, dtype):
        inputs = [
            torch.as_tensor(x).to(dtype, copy=True).requires_grad_() for x in (rewards, discount)
        ]
        returns = function(*inputs, continues)
        return returns, *torch.autograd.grad(returns @ weights.to(dtype), inputs)

    ours = value_and_gradients(discounted_returns, torch.float32)
    for found, expected in zip(ours, value_and_gradients(plain_loop, torch.float64), strict=True):
        assert found.dtype == torch.float32
        torch.testing.assert_close(found.double(), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("learned", [True, False])
def test_first_and_second_derivatives_match_finite_differences(learned):
    rewards = torch.randn(8, dtype=torch.float64, requires_grad=True)
    discount = torch.tensor(0.8, dtype=torch.float64, requires_grad=learned)
    inputs = (rewards, discount, continues_for([3, 5]))
    assert torch.autograd.gradcheck(discounted_returns, inputs)
    assert torch.autograd.gradgradcheck(discounted_returns, inputs)
