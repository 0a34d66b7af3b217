"""Time and memory of the gradient through a transformer's training, beside the training alone."""

import functools
import itertools
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader

import bilevel

WIDTH, LENGTH, BATCH, LR = 64, 128, 8, 1e-3
CHARACTERS = 128
TURN = 10
"""Plain training takes this many steps for every `4 * TURN` calls of the solver's loss."""
PROCESSES = multiprocessing.get_context("spawn")


class Transformer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.characters, self.positions = (
            nn.Embedding(CHARACTERS, WIDTH),
            nn.Embedding(LENGTH, WIDTH),
        )
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(
                WIDTH, 4, 4 * WIDTH, 0.0, "gelu", batch_first=True, norm_first=True
            )
            for _ in range(2)
        )
        self.head = nn.Linear(WIDTH, CHARACTERS)

    def forward(self, text: Tensor) -> Tensor:
        hidden = self.characters(text) + self.positions.weight[: text.shape[1]]
        mask = nn.Transformer.generate_square_subsequent_mask(text.shape[1])
        for layer in self.layers:
            hidden = layer(hidden, mask, is_causal=True)
        return self.head(hidden)


class TextTraining:
    """The model, its optimiser and a shuffling loader of the help topics that ship with Python."""

    def __init__(self, seed: int) -> None:
        torch.set_num_threads(1)
        torch.manual_seed(seed)
        self.model = Transformer()
        self.optimizer = torch.optim.Adam(self.model.parameters(), LR)
        text = torch.tensor(list("".join(topics.values()).encode("ascii", "ignore")))
        windows = text.unfold(0, LENGTH + 1, LENGTH)
        windows = windows[torch.randperm(len(windows))]
        train: Any = windows[BATCH:]
        self.loader = DataLoader(train, BATCH, shuffle=True, drop_last=True)
        self.held_out = windows[:BATCH]
        self.batches = itertools.chain.from_iterable(itertools.repeat(self.loader))
        self.steps, self.seconds, self.baseline_mb = 0, 0.0, _resident_mb("VmRSS")


def cost(solver: dict[str, Any], steps: int, seed: int) -> dict[str, float]:
    """Measure the solver and plain training, each in a new process with its own peak memory.

    The two take turns, so that a machine whose speed drifts slows both alike.
    """
    with _new_process() as process:
        return process.submit(_differentiate, solver, steps, seed).result()


def _differentiate(solver: dict[str, Any], steps: int, seed: int) -> dict[str, float]:
    def loss(model: nn.Module, log_lr: Tensor, text: Tensor) -> Tensor:
        if next(calls) % (4 * TURN) == 0:
            plain.submit(_train, seed, TURN, steps).result()
        return _loss(model, text)

    hypergradient = bilevel.hypergradient  # imported before anything is measured
    calls, run = itertools.count(), TextTraining(seed)
    problem = bilevel.Problem(
        loss,
        loss,
        run.model,
        torch.tensor(LR).log(),
        inner_data=run.loader,
        outer_data=[run.held_out],
        inner_optimizer=run.optimizer,
        inner_lr=lambda log_lr, step: log_lr.exp(),
        inner_steps=steps,
    )
    with _new_process() as plain:
        started = time.process_time()
        step = hypergradient(problem, solver)
        found = {"CPU, s": time.process_time() - started}
        found["MB"] = _resident_mb("VmHWM") - run.baseline_mb
        found |= {"loss": step.outer_loss, "gradient": step.grad.item()}
        found["losses a step"] = next(calls) / steps
        return found | plain.submit(_train, seed, steps, steps).result()


def _train(seed: int, more: int, steps: int) -> dict[str, float]:
    """Continue this process's plain loop, up to `steps` in all."""
    run = _training(seed)
    started = time.process_time()
    for text in itertools.islice(run.batches, min(more, steps - run.steps)):
        run.optimizer.zero_grad()
        _loss(run.model, text).backward()
        run.optimizer.step()
        run.steps += 1
    run.seconds += time.process_time() - started
    return {"training CPU, s": run.seconds, "training MB": _resident_mb("VmHWM") - run.baseline_mb}


_training = functools.cache(TextTraining)


def _loss(model: nn.Module, text: Tensor) -> Tensor:
    return cross_entropy(model(text[:, :-1]).flatten(0, 1), text[:, 1:].flatten())


def _new_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, PROCESSES)


def _resident_mb(field: str) -> float:
    """Read a size from Linux's /proc. The portable `ru_maxrss` starts at the parent's peak."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6
