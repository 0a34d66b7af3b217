import pytest
import torch
from peer_study import one_hypergradient, products, unrolling
from peer_study.rows import require_agreement

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.mark.parametrize("study", [one_hypergradient.study, unrolling.against_peers])
def test_the_contenders_agree_before_they_are_timed(study):
    rows = list(study(quick=True))
    assert rows[0].what == "largest disagreement"
    assert float(rows[0].value) < 1e-3


def test_every_variant_of_cg_is_held_to_the_same_accuracy():
    errors = [row.value.split()[-1] for row in products.study(quick=True) if "error" in row.value]
    assert len(errors) == len(products.VARIANTS)
    assert max(map(float, errors)) < 1e-3


def test_a_wrong_gradient_is_never_timed():
    with pytest.raises(ArithmeticError, match="disagree"):
        require_agreement(
            {"right": lambda: [torch.ones(2)], "wrong": lambda: [torch.zeros(2)]}, 0.1
        )
