"""Six training jobs, each with sources to mix, a validation set and a test set."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from minibatch_study.images import ImageSet, splits
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset

from mixture_study import corpora, models

LENGTH = 32
"""The tokens that a language model reads at once."""


@dataclass(frozen=True)
class Setting:
    model: Callable[[], nn.Module]
    loss: Callable[[Any, Any], Tensor]
    optimizer: Callable[[Iterable[Tensor]], torch.optim.Optimizer]
    sources: dict[str, TensorDataset]
    validation: TensorDataset
    test: TensorDataset
    like_target: list[str]
    """The sources that are drawn from the target's own distribution."""
    steps: int
    batch_size: int = 32


def text() -> Setting:
    """A language model from scratch on seven kinds of text. The two that matter are scarce."""
    others = ["python", "c++", "cython", "font metrics", "tables"]
    windows = {name: _bytes(corpora.kind(name)) for name in ["prose", "type stubs", *others]}
    return _from_scratch(windows, ["prose", "type stubs"], own_windows=200, steps=600)


def many_sources() -> Setting:
    """The same model on about 50 collections of code and data, of which three are the target's."""
    places = [("torch", "*/*.py"), ("sklearn", "*/*.py"), ("torch", "include/torch/csrc/*/*.h")]
    windows = {name: _bytes(corpora.kind(name)) for name in ["prose", *corpora.KINDS]}
    for (package, pattern), count in zip(places, (20, 15, 15), strict=True):
        root, found = corpora.folder_of(package), dict[str, Tensor]()
        for folder in sorted({path.parent.relative_to(root) for path in root.glob(pattern)}):
            own = corpora.files(package, f"{folder.as_posix()}/*{pattern[pattern.rindex('.') :]}")
            if len(own) >= 40_000 and len(found) < count:
                found[f"{package}/{folder.as_posix()}"] = _bytes(own)
        windows |= found
    return _from_scratch(windows, ["c++", "yaml", "cython"], own_windows=200, steps=600)


def fine_tuning() -> Setting:
    """LoRA on a pretrained language model, with eight kinds of text."""
    import transformers

    tokenize = transformers.AutoTokenizer.from_pretrained(models.PRETRAINED)
    names = ["cython", "data notes", "python", "c++", "prose", "test code", "yaml", "tables"]
    tokens = {name: torch.tensor(tokenize(corpora.kind(name)[:90_000]).input_ids) for name in names}
    # The rarer tokens all become the first, which marks the end of a text.
    counts = torch.cat(list(tokens.values())).bincount()
    vocabulary = torch.cat([torch.zeros(1).long(), counts.topk(2999).indices])
    index = torch.zeros_like(counts).index_put((vocabulary,), torch.arange(len(vocabulary)))
    windows = {name: index[own].unfold(0, 16, 16) for name, own in tokens.items()}
    return Setting(
        functools.partial(models.pretrained_with_lora, vocabulary),
        lambda model, batch: model(input_ids=batch[0], labels=batch[0], use_cache=False).loss,
        functools.partial(torch.optim.AdamW, lr=1e-3),
        *_held_out(windows, names[:2], own=120, validation=128, test=256),
        like_target=names[:2],
        steps=240,
        batch_size=16,
    )


def images() -> Setting:
    """A convolutional network on digits. Half of the eight sources have wrong labels."""
    generator = torch.Generator().manual_seed(0)
    *parts, validation, test = splits(0, 150, *[450] * 7, 300)

    def relabelled(part: ImageSet, share: float) -> Tensor:
        drawn = torch.randint(10, part.labels.shape, generator=generator)
        return drawn.where(torch.rand(len(drawn), generator=generator) < share, part.labels)

    noise = torch.randn(parts[1].images.shape, generator=generator)
    changed = {
        "clean": (parts[0].images, parts[0].labels),
        "noisy pixels": (parts[1].images + 0.3 * noise, parts[1].labels),
        "blurred": (F.avg_pool2d(parts[2].images, 3, 1, 1), parts[2].labels),
        "mirrored": (parts[3].images.flip(3), parts[3].labels),
        "a fifth random labels": (parts[4].images, relabelled(parts[4], 0.2)),
        "half random labels": (parts[5].images, relabelled(parts[5], 0.5)),
        "random labels": (parts[6].images, relabelled(parts[6], 1.0)),
        "shifted labels": (parts[7].images, (parts[7].labels + 1) % 10),
    }
    return Setting(
        models.convolutional,
        _classification,
        functools.partial(torch.optim.AdamW, lr=3e-3, weight_decay=0.05),
        {name: TensorDataset(*tensors) for name, tensors in changed.items()},
        TensorDataset(*validation[:2]),
        TensorDataset(*test[:2]),
        like_target=["clean"],
        steps=600,
    )


def scarce_target() -> Setting:
    """Regression on twelve sites, whose functions drift from the target's. It has 48 examples."""
    generator = torch.Generator().manual_seed(0)
    inner, outer, *drifts = torch.randn(14, 16, 16, generator=generator) / 4

    def site(count: int, drift: Tensor, noise: float) -> TensorDataset:
        x, errors = torch.randn(2, count, 16, generator=generator)
        y = (2 * x @ inner).tanh() @ outer + x @ drift + noise * errors
        return TensorDataset(x, y[:, :4])

    sizes = [60, 4000, 500, 2000, 300, 1000] * 2
    distances = [0, 0.1, 0.1, 0.3, 0.3, 0.6, 0.6, 1, 1, 1.5, 1.5, 2]
    sources = {
        f"site {number}": site(size, distance * drift, 0.2)
        for number, (size, distance, drift) in enumerate(zip(sizes, distances, drifts, strict=True))
    }
    return Setting(
        functools.partial(models.perceptron, 16, 4, 512),
        lambda model, batch: F.mse_loss(model(batch[0]), batch[1]),
        functools.partial(torch.optim.Adam, lr=3e-3),
        sources,
        site(48, 0 * inner, 0.2),
        site(4000, 0 * inner, 0.2),
        like_target=["site 0"],
        steps=600,
        batch_size=64,
    )


def balanced() -> Setting:
    """SGD on five sources of two digits each. The target has all ten, in equal shares."""
    training, validation, test = splits(1, 3000, 500)
    parts = {f"digits {d}, {d + 5}": training.where(training.labels % 5 == d) for d in range(5)}
    return Setting(
        functools.partial(models.perceptron, 784, 10),
        _classification,
        functools.partial(torch.optim.SGD, lr=0.05, momentum=0.9, weight_decay=1e-3),
        {name: TensorDataset(*part[:2]) for name, part in parts.items()},
        TensorDataset(*validation[:2]),
        TensorDataset(*test[:2]),
        like_target=list(parts),
        steps=600,
        batch_size=64,
    )


SETTINGS = {
    make.__name__: functools.cache(make)
    for make in (text, images, fine_tuning, many_sources, scarce_target, balanced)
}


def _classification(model: nn.Module, batch: list[Tensor]) -> Tensor:
    return F.cross_entropy(model(batch[0]), batch[1])


def _next_token(model: nn.Module, batch: list[Tensor]) -> Tensor:
    return F.cross_entropy(model(batch[0][:, :-1]).flatten(0, 1), batch[0][:, 1:].flatten())


def _bytes(content: str) -> Tensor:
    return torch.tensor(list(content.encode("ascii", "replace"))).unfold(0, LENGTH + 1, LENGTH + 1)


def _from_scratch(
    windows: dict[str, Tensor], like_target: list[str], own_windows: int, steps: int
) -> Setting:
    return Setting(
        functools.partial(models.ByteTransformer, LENGTH),
        _next_token,
        functools.partial(torch.optim.AdamW, lr=8e-3, betas=(0.9, 0.99), weight_decay=0.05),
        *_held_out(windows, like_target, own_windows, validation=200, test=600),
        like_target=like_target,
        steps=steps,
    )


def _held_out(
    windows: dict[str, Tensor], like_target: list[str], own: int, validation: int, test: int
) -> tuple[dict[str, TensorDataset], TensorDataset, TensorDataset]:
    """Each of the target's sources keeps `own` windows, and gives so many to the other two sets."""
    sizes = [own, validation, test]
    parts = {name: windows[name][: sum(sizes)].split(sizes) for name in like_target}
    kept = windows | {name: part[0] for name, part in parts.items()}
    _, *held_out = (TensorDataset(torch.cat(each)) for each in zip(*parts.values(), strict=True))
    return {name: TensorDataset(rows) for name, rows in kept.items()}, held_out[0], held_out[1]
