"""The networks that the settings train."""

import copy
import functools
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

PRETRAINED = "EleutherAI/pythia-14m"


class ByteTransformer(nn.Module):
    """A causal transformer of 120,000 parameters over ASCII text."""

    def __init__(self, length: int, width: int = 64) -> None:
        super().__init__()
        self.tokens, self.positions = nn.Embedding(128, width), nn.Embedding(length, width)
        self.blocks = nn.Sequential(_Block(width), _Block(width))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 128))
        nn.init.normal_(self.tokens.weight, std=0.1)
        nn.init.normal_(self.positions.weight, std=0.1)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.blocks(self.tokens(tokens) + self.positions.weight))


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.project = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.merge = nn.Linear(width, width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        query, key, value = self.project(x).unflatten(2, (3, 2, -1)).permute(2, 0, 3, 1, 4)
        attended = F.scaled_dot_product_attention(query, key, value, is_causal=True)
        x = x + self.merge(attended.transpose(1, 2).flatten(2))
        return x + self.mlp(x)


def convolutional() -> nn.Module:
    """For images of 28 by 28, with BatchNorm and dropout."""

    def block(inputs: int, outputs: int) -> list[nn.Module]:
        return [nn.Conv2d(inputs, outputs, 3, 2, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()]

    layers = [*block(1, 16), *block(16, 32), *block(32, 32)]
    return nn.Sequential(*layers, nn.Flatten(), nn.Dropout(0.1), nn.Linear(512, 10))


def perceptron(inputs: int, outputs: int, width: int = 256) -> nn.Module:
    hidden = [nn.Linear(inputs, width), nn.GELU(), nn.Linear(width, width), nn.GELU()]
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(width, outputs))


def pretrained_with_lora(vocabulary: Tensor) -> nn.Module:
    """Pythia-14M (Biderman et al., 2023), cut down to these tokens so that a step is cheap."""
    import peft

    model = copy.deepcopy(_pretrained())
    inputs, outputs = model.get_input_embeddings(), model.get_output_embeddings()
    for layer in (inputs, outputs):
        layer.weight = nn.Parameter(layer.weight[vocabulary])
    model.config.vocab_size = inputs.num_embeddings = outputs.out_features = len(vocabulary)
    layers = ["query_key_value", "dense_4h_to_h"]
    return peft.get_peft_model(model, peft.LoraConfig(r=16, lora_alpha=32, target_modules=layers))


@functools.cache
def _pretrained() -> Any:
    import transformers

    return transformers.AutoModelForCausalLM.from_pretrained(PRETRAINED, dtype=torch.float32)
