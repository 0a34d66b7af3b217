"""State that the inner loss leaves in a model, and that a later loss reads."""

import torch

from bilevel.guards.probe import Probe, detached, nearby
from bilevel.losses.loss import Buffers
from bilevel.trees.structure import named_modules
from solvers.vectors import random_like


def moving_buffers(inner: Probe, reader: Probe, advance: bool) -> list[str]:
    """Those that matter to `reader`, and that follow params or, unless they `advance`, change."""
    if not any(inner.buffers):
        return []
    here = inner.evaluate(*inner.start()).buffers
    there = inner.buffers
    if advance:
        there = inner.evaluate(nearby(inner.params, 0.1), nearby(inner.hyper, 0.1)).buffers

    if not (changed := there.sharing_with(here).not_shared_with(here)):
        return []
    # A far nudge, since one step may move a buffer too little to show in float32.
    nudged = [*here.params, *here.hyper]
    for index in changed:
        other = (*there.params, *there.hyper)[index]
        is_real = other.is_floating_point() and other.layout == torch.strided
        nudged[index] = other * random_like(other).exp() if is_real else other
    there = Buffers(nudged[: len(here.params)], nudged[len(here.params) :])
    near, far = (detached(reader.evaluate(*reader.start(), b).values) for b in (here, there))
    if not reader.differ(near, far):
        return []
    labels = [*inner.level.params.buffer_labels, *inner.level.hyper.buffer_labels]
    return [labels[index] for index in changed]


def lost_attributes(inner: Probe, reader: Probe) -> list[str]:
    """Those that matter to `reader`, which gets a new copy of the model and so never sees them."""
    level = inner.level
    if not any(any(structure.named_modules()) for structure in (level.params, level.hyper)):
        return []
    params, hyper = inner.start()
    buffers = Buffers(*([buffer.clone() for buffer in group] for group in inner.buffers))
    trees = level.params.build(params, buffers.params), level.hyper.build(hyper, buffers.hyper)
    modules = named_modules(dict(zip(("params", "hyper"), trees, strict=True)))
    before = [(name, module, dict(vars(module))) for name, module in modules]
    inner.on_trees(trees)
    changed = []
    for name, module, old in before:
        module.training = old["training"]  # each loss starts from the problem's own modes
        new = (key for key, value in vars(module).items() if old.get(key) is not value)
        changed += [f"{name}.{key}" for key in new]
    if not changed:
        return []
    after = Buffers(
        [buffer.clone() for buffer in level.params.current_buffers(trees[0], buffers.params)],
        [buffer.clone() for buffer in level.hyper.current_buffers(trees[1], buffers.hyper)],
    )
    anew = reader.evaluate(params, hyper, after).values
    return changed if reader.differ(anew, reader.on_trees(trees)) else []
