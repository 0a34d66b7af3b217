"""Hugging Face models, small and with random weights, against a plain `torch.optim` loop."""

import functools
from dataclasses import replace

import peft
import pytest
import torch
import transformers
from torch.nn import functional as F

import bilevel
from tests.problems import randn, relative_error, sgd, unrolled_oracle, vector

pytestmark = [
    pytest.mark.filterwarnings("error::bilevel.BilevelWarning"),
    pytest.mark.filterwarnings("ignore:`gradient_checkpointing_enable` is deprecated"),
]

TOKENS = torch.tensor([[[1, 4, 2, 0], [3, 5, 5, 6]], [[6, 2, 0, 0], [2, 1, 4, 3]]])
IMAGES, LABELS = randn(2, 4, 1, 8, 8), torch.tensor([0, 1, 1, 0])


def gpt2(dropout=0.0, reentrant=False):
    sizes = {"n_positions": 4, "n_embd": 8, "n_layer": 1, "n_head": 2, "initializer_range": 0.3}
    dropouts = {"resid_pdrop": dropout, "embd_pdrop": dropout, "attn_pdrop": 0.0}
    config = transformers.GPT2Config(
        vocab_size=7, bos_token_id=1, eos_token_id=1, use_cache=False, **sizes, **dropouts
    )
    model = transformers.GPT2LMHeadModel(config)
    model.gradient_checkpointing_enable({"use_reentrant": reentrant})
    return model


def bert(dropout=0.0):
    config = transformers.BertConfig(
        vocab_size=7,
        hidden_size=8,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=8,
        max_position_embeddings=4,
        hidden_dropout_prob=dropout,
        attention_probs_dropout_prob=dropout,
        initializer_range=0.3,
    )
    model = transformers.BertForSequenceClassification(config)
    model.gradient_checkpointing_enable()
    return model


def lora():
    config = peft.LoraConfig(r=2, target_modules=["c_attn"], fan_in_fan_out=True)
    return peft.get_peft_model(gpt2(), config)


def resnet():
    config = transformers.ResNetConfig(
        num_channels=1, embedding_size=2, hidden_sizes=[3], depths=[1], layer_type="basic"
    )
    return transformers.ResNetForImageClassification(config)


def next_tokens(model, tokens):
    return F.cross_entropy(model(tokens).logits[:, :-1].flatten(0, 1), tokens[:, 1:].flatten())


def sentences(model, tokens):
    return model(tokens, attention_mask=tokens != 0, labels=LABELS[:2]).loss


def pictures(model, images):
    return model(images, labels=LABELS).loss


MODELS = {
    "gpt2": (gpt2, next_tokens, TOKENS),
    "bert": (bert, sentences, TOKENS),
    "lora": (lora, next_tokens, TOKENS),
    "resnet": (resnet, pictures, IMAGES),
}
VARIANTS = {
    "gpt2 with dropout": (functools.partial(gpt2, dropout=0.1), next_tokens, TOKENS),
    "gpt2, reentrant": (functools.partial(gpt2, reentrant=True), next_tokens, TOKENS),
    "bert with dropout": (functools.partial(bert, dropout=0.1), sentences, TOKENS),
}


def tuning(name, pull=0.0, dtype=torch.float64, **options):
    """hyper scales the loss. A strong pull to the first weights makes a few steps converge."""
    make, loss, data = (MODELS | VARIANTS)[name]
    torch.manual_seed(0)
    model, data = make().to(dtype).train(), data.to(dtype) if data.is_floating_point() else data
    anchors = [parameter.detach().clone() for parameter in model.parameters()]

    def inner(model, hyper, batch):
        pairs = zip(model.parameters(), anchors, strict=True)
        distance = sum((p - anchor).square().sum() for p, anchor in pairs) if pull else 0
        return hyper[0].exp() * loss(model, batch) + pull * distance / 2

    def outer(model, hyper):
        return loss(model, data[1])

    return bilevel.Problem(inner, outer, model, vector(0).to(dtype), [data[0]], **options)


def gradient(problem, solver):
    torch.manual_seed(0)
    return bilevel.hypergradient(problem, solver).grad


@pytest.mark.parametrize("name", MODELS | VARIANTS)
def test_unrolled(name):
    optimizer = {"name": "adamw", "lr": 0.01, "eps": 1e-2}
    problem = tuning(name, inner_optimizer=optimizer, inner_steps=2)
    assert relative_error(gradient(problem, "unrolled"), unrolled_oracle(problem)) < 1e-6


@pytest.mark.parametrize("name", MODELS)
def test_cg(name):
    problem = tuning(name, pull=500, **sgd(1 / 500, 8))
    expected = unrolled_oracle(problem, 1e-4)
    assert relative_error(gradient(problem, "cg"), expected) < 1e-5
    without_curvature = gradient(replace(problem, guards=False), "identity")
    assert relative_error(without_curvature, expected) > 1e-4


@pytest.mark.parametrize("name", MODELS)
def test_in_float32_and_with_tasks(name):
    problem = tuning(name, dtype=torch.float32, **sgd(0.05, 2))
    twice = replace(problem, inner_data=[torch.stack(problem.inner_data * 2)], tasks=2)
    expected = gradient(replace(problem, guards=False), "unrolled")
    assert relative_error(gradient(twice, "unrolled"), expected) < 1e-3


def test_running_statistics_in_the_outer_loss_are_loud():
    problem = tuning("resnet", **sgd(0.05, 2))
    evaluating = replace(problem, outer=lambda model, hyper: problem.outer(model.eval(), hyper))
    with pytest.warns(bilevel.BilevelWarning, match="running_mean"):
        gradient(evaluating, "unrolled")


def test_the_inputs_that_checkpointing_makes_require_grad_are_not_taken_for_captured():
    problem = tuning("lora", **sgd(0.05, 1))
    problem.hyper.requires_grad_()
    problem.outer(bilevel.solve(problem, "unrolled"), None).backward()
    assert relative_error(problem.hyper.grad, gradient(problem, "unrolled")) < 1e-9
