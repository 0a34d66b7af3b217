"""Few-shot regression by MAML and by implicit MAML: draw a whole digit from 20 of its 64 pixels.

Each image is a task. The model maps a pixel's position to its ink, and adapts to the pixels seen.
"""

from dataclasses import replace
from itertools import product

import torch
from digits import small_digits
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.func import functional_call, vmap
from trials import Trial, main

import bilevel

POSITIONS = torch.eye(64)
Tasks = tuple[Tensor, Tensor]
"""A batch of tasks is the images and a mask of the pixels that the model may see."""


def as_tasks(images: Tensor) -> Tasks:
    return images, torch.rand(images.shape).argsort(1) < 20


def error(model: nn.Module, image: Tensor, where: Tensor) -> Tensor:
    return ((model(POSITIONS)[:, 0] - image).square() * where).sum() / where.sum()


def seen_error(model: nn.Module, start: nn.Module, task: Tasks) -> Tensor:
    return error(model, task[0], task[1])


def hidden_error(model: nn.Module, start: nn.Module, task: Tasks) -> Tensor:
    return error(model, task[0], ~task[1])


def proximal_error(model: nn.Module, start: nn.Module, task: Tasks) -> Tensor:
    """Add implicit MAML's proximal term, without which the optimum would not depend on `start`."""
    pairs = zip(model.parameters(), start.parameters(), strict=True)
    return seen_error(model, start, task) + 0.5 * sum((a - b).square().sum() for a, b in pairs)


def run(seed: int, steps: int) -> Trial:
    train, validation, test = (split.images for split in small_digits(seed, 1200, 200))
    validation_tasks, test_tasks = as_tasks(validation), as_tasks(test)
    model = nn.Sequential(nn.Linear(64, 16), nn.Tanh(), nn.Linear(16, 1))

    def draw_tasks(params: object) -> Tasks:
        return as_tasks(train[torch.randint(len(train), (32,))])

    maml = bilevel.Problem(
        inner=seen_error,
        outer=hidden_error,
        params=model,
        hyper=model,
        inner_data=draw_tasks,
        outer_data=draw_tasks,  # the same source, so both levels get the same tasks
        tasks=32,
        inner_start=lambda start: start,
        inner_optimizer={"name": "sgd", "lr": 0.1},
        inner_steps=5,
    )
    implicit = replace(maml, inner=proximal_error, inner_optimizer="lbfgs", inner_steps=6)

    def meta_train(problem: bilevel.Problem, solver: dict[str, object]) -> bilevel.Problem:
        result = bilevel.optimize(problem, solver, steps, {"name": "adam", "lr": 0.04})
        return replace(problem, hyper=result.hyper)

    def validation_score(problem: bilevel.Problem) -> float:
        return score(complete(problem, validation_tasks), validation_tasks)

    # The baseline is pretrained with no inner steps, and then gets the best fine-tuning settings.
    pretrained = meta_train(replace(maml, inner_steps=0), {"name": "unrolled"})
    fine_tunings = (
        replace(pretrained, inner_optimizer={"name": "sgd", "lr": lr}, inner_steps=count)
        for lr, count in product((0.01, 0.03, 0.1, 0.3), (1, 5, 25))
    )
    methods = {
        "from scratch, untuned": maml,
        "pretrained, tuned": min(fine_tunings, key=validation_score),
        "MAML": meta_train(maml, {"name": "unrolled"}),
        "implicit MAML": meta_train(implicit, {"name": "cg", "max_iter": 4}),
    }
    drawings = {name: complete(problem, test_tasks) for name, problem in methods.items()}
    scores = {name: score(drawing, test_tasks) for name, drawing in drawings.items()}
    seen = test.where(test_tasks[1], torch.nan)
    return Trial(scores, plot({"truth": test, "seen": seen} | drawings))


def complete(problem: bilevel.Problem, tasks: Tasks) -> Tensor:
    """Adapt to each task's seen pixels, and predict all of them."""
    trainer = bilevel.Trainer(replace(problem, inner_data=[tasks], tasks=len(tasks[0])))
    trainer.fit_inner()
    predict = vmap(lambda params: functional_call(problem.params, params, POSITIONS)[:, 0])
    return predict(trainer.params)


def score(drawings: Tensor, tasks: Tasks) -> float:
    images, seen = tasks
    return 100 * (drawings - images)[~seen].square().mean().item()


def plot(rows: dict[str, Tensor]) -> Figure:
    figure = Figure(figsize=(8, 4.4), layout="tight")
    for axes, (name, images) in zip(figure.subplots(len(rows)), rows.items(), strict=True):
        strip = torch.cat(list(images[:10].reshape(10, 8, 8)), dim=1)
        axes.imshow(strip.numpy(), cmap="gray_r", vmin=0, vmax=1)
        axes.set(xticks=[], yticks=[], facecolor="lightblue")
        axes.set_ylabel(name, rotation=0, ha="right", va="center")
    return figure


if __name__ == "__main__":
    main(run, steps=150, measure="100 × squared error on hidden test pixels")
