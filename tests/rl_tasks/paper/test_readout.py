import torch

from rl_tasks.paper.policies import LARGE, readout


def test_a_large_readout_has_the_value_and_derivatives_of_float64s():
    generator = torch.Generator().manual_seed(0)
    shapes = (3, 100), (3,), (LARGE // 100, 100), (3, 100)
    given = [torch.randn(shape, generator=generator) / 3 for shape in shapes]

    def derivatives(weight, bias, features, direction):
        leaves = weight.clone().requires_grad_(), bias.clone().requires_grad_()
        outputs = readout(*leaves, features)
        first = torch.autograd.grad(outputs.logsumexp(0).mean(), leaves, create_graph=True)
        return outputs, *first, *torch.autograd.grad(first[0], leaves, direction)

    found, exact = derivatives(*given), derivatives(*(value.double() for value in given))
    assert "Addmm" not in found[0].grad_fn.name()
    torch.testing.assert_close(found, exact, rtol=1e-4, atol=1e-5, check_dtype=False)
