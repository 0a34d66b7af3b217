"""Start two ranks, and in each compare the gradient of uneven shards with that of the whole data.

Each rank writes its errors to a JSON file in the folder that is the script's argument.
"""

import functools
import json
import os
import random
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader

import bilevel
from tests.problems import randn, relative_error, sgd

folder = Path(sys.argv[1])
store = folder / "store"
child = os.fork()  # after the imports, so that they are paid for once
rank = 0 if child else 1
dist.init_process_group("gloo", init_method=f"file://{store}", rank=rank, world_size=2)
torch.manual_seed(0)
warnings.filterwarnings(
    "error", ".*(derivative|original|could not be tested)", bilevel.BilevelWarning
)
train, held_out = randn(30, 3), randn(20, 3, seed=1)


def error(model, points):
    return (model(points[:, :2]) - points[:, 2:].sin()).square().mean()


def inner(model, hyper, points):
    pairs = zip(hyper.exp(), model.parameters(), strict=True)
    return error(model, points) + sum(decay * p.square().sum() for decay, p in pairs)


whole = bilevel.Problem(
    inner=inner,
    outer=lambda model, hyper, points: error(model, points) + 0.01 * hyper.square().sum(),
    params=nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1)).double(),
    hyper=randn(4, seed=2) / 4,
    inner_data=[train],
    outer_data=[held_out],
    sharded=False,
    guards=False,
    **sgd(0.1, 3),
)
shard = replace(
    whole,
    inner_data=[train.split([11, 19])[rank]],
    outer_data=[held_out.split([15, 5])[rank]],
    sharded=None,
    guards=True,
)
errors = {}
# CG runs until the ranks agree to stop. A few products suffice for the others.
for name, budget in (("cg", None), ("unrolled", None), ("neumann", 4), ("gmres", 4)):
    solver = {"name": name, "max_iter": budget} if budget else name
    found, expected = (bilevel.hypergradient(p, solver) for p in (shard, whole))
    errors[name] = relative_error(
        found.grad - found.direct_grad, expected.grad - expected.direct_grad
    )
solver = {"name": "cg", "max_iter": 4}
errors["optimize"] = relative_error(
    *(bilevel.optimize(p, solver, 2, progress=False).hyper for p in (shard, whole))
)

# The ranks have 3 and 5 inner batches, and 1 and 2 outer ones.
streamed = replace(
    shard,
    inner_data=list(shard.inner_data[0].split(4)),
    outer_data=list(shard.outer_data[0].split([15, 3][rank])),
    inner_steps=0,
)
for curvature in ("hessian", "gauss_newton"):
    solver = {"name": "cg", "whole_data": True, "max_iter": 5, "curvature": curvature}
    expected = bilevel.hypergradient(replace(whole, inner_steps=0), solver).grad
    errors[curvature] = relative_error(bilevel.hypergradient(streamed, solver).grad, expected)
lbfgs = {"inner_optimizer": None, "inner_steps": 5}
errors["lbfgs"] = relative_error(
    *(bilevel.hypergradient(replace(p, **lbfgs), solver).grad for p in (streamed, whole))
)
with pytest.raises(bilevel.ProblemError, match="same length"):
    bilevel.hypergradient(streamed, "saba")

thirds = replace(whole, inner_data=list(train.split([8, 10, 12])))
parts = replace(shard, inner_data=[b.tensor_split([3])[rank] for b in thirds.inner_data])
for name in ("amigo", "soba", "saba"):
    solver = {"name": name, "curvature": "gauss_newton", "max_iter": 3}
    errors[name] = relative_error(
        *(bilevel.optimize(p, solver, 2, progress=False).hyper for p in (parts, thirds))
    )


def padded(padding, noise, rows):
    return torch.stack(rows), padding.expand(len(rows), -1), noise.random()


# Only rank 1's batches are too large to keep. In the second round they cannot be redrawn either.
for repeats in (True, rank == 0):
    rows = shard.inner_data[0]
    noise = random.Random(0) if repeats else random.SystemRandom()
    padding = torch.zeros([1, 100_000][rank])
    loader = DataLoader(rows, 4, collate_fn=functools.partial(padded, padding, noise))
    long = replace(shard, inner=lambda m, h, batch: inner(m, h, batch[0]), inner_data=loader)
    long = replace(long, inner_steps=12)
    expected = bilevel.hypergradient(long, "unrolled").grad
    for solver in ({"name": "unrolled", "checkpoint": True}, "forward"):
        found = bilevel.hypergradient(long, solver).grad
        errors[f"{solver}, {repeats}"] = relative_error(found, expected)


# Only one rank's data takes the path with the fault, and both ranks must warn.
def faulty(model, hyper, points):
    loss = inner(model, hyper, points)
    return loss * loss.detach() if len(points) == 11 else loss


with pytest.warns(bilevel.BilevelWarning, match="detached value"):
    bilevel.hypergradient(replace(shard, inner=faulty, inner_steps=2), "unrolled")
whole.params[0].weight.register_hook(lambda grad: (5 * grad).tanh())
errors["hook"] = relative_error(
    *(bilevel.hypergradient(p, "unrolled").params[0].weight.detach() for p in (shard, whole))
)
(folder / f"{rank}.json").write_text(json.dumps(errors))
dist.destroy_process_group()
if child:
    sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
