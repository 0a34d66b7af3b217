"""Compile a function in stages, so that what does not depend on its last input runs once."""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, fx

from solvers.vectors import Tensors

aten = torch.ops.aten

Stage = Callable[..., Sequence[Tensor]]


@dataclass(frozen=True)
class Staged:
    prepare: Stage
    """From the fixed inputs to the first group of outputs, followed by values for later stages."""
    stages: list[tuple[Stage, list[int]]]
    """For each further group: its function, and where in the store its fixed arguments are."""

    def bind(self, fixed: Tensors) -> tuple[Sequence[Tensor], list[Callable[[Tensor], Tensors]]]:
        """Run the first stage. Return its outputs and the later stages as functions of a vector."""
        prepared = self.prepare(*fixed)
        store = [*fixed, *prepared]
        return prepared, [partial(stage, *(store[i] for i in at)) for stage, at in self.stages]


def compile_in_stages(function: Callable[..., Sequence[Tensors]], inputs: Tensors) -> Staged:
    """`function` returns groups of tensors. The first must not depend on the last input."""
    module, sizes = _trace(function, inputs)
    *fixed, vector = module.graph.find_nodes(op="placeholder")
    results = iter(cast(list[fx.Node], module.graph.output_node().args[0]))
    first, *later = ([next(results) for _ in range(size)] for size in sizes)

    varying = {vector}
    for node in module.graph.nodes:
        if not varying.isdisjoint(node.all_input_nodes):
            varying.add(node)

    needs = [_frontier(outputs, varying) for outputs in later]
    prepared = list(dict.fromkeys([*first, *(n for need in needs for n in need if n not in fixed)]))
    store = [*fixed, *prepared]
    prepare = _compile(module, fixed, prepared, inputs[:-1])
    values = [*inputs[:-1], *prepare(*inputs[:-1])]
    stages = []
    for outputs, need in zip(later, needs, strict=True):
        at = [store.index(node) for node in need]
        examples = [*(values[index] for index in at), inputs[-1]]
        stages.append((_compile(module, [*need, vector], outputs, examples), at))
    return Staged(prepare, stages)


def _trace(
    function: Callable[..., Sequence[Tensors]], inputs: Tensors
) -> tuple[fx.GraphModule, list[int]]:
    """A graph without mutation or repeats. Fake tensors make a read of any value an error."""
    from torch._decomp import core_aten_decompositions
    from torch._functorch.compile_utils import fx_graph_cse
    from torch.fx.experimental.proxy_tensor import make_fx

    sizes: list[int] = []

    def flat(*tensors: Tensor) -> list[Tensor]:
        groups = function(*tensors)
        sizes.extend(map(len, groups))
        return [tensor for group in groups for tensor in group]

    module = make_fx(flat, tracing_mode="fake")(*inputs)
    for node in module.graph.nodes:
        if torch.Tag.nondeterministic_seeded in getattr(node.target, "tags", ()):
            raise NotImplementedError("the loss draws random numbers")
        if node.meta.get("unbacked_bindings"):
            raise NotImplementedError(
                "a shape or a number in the loss depends on a tensor's values"
            )
    with torch.no_grad():
        pure = torch.func.functionalize(module)
        # Taken apart, an operation such as softmax's backward has a fixed part to move out too.
        rules = {**core_aten_decompositions(), aten.mm.default: _mm, aten.addmm.default: _addmm}
        module = make_fx(pure, rules, "fake", _allow_non_fake_inputs=True)(*inputs)
    module.graph.eliminate_dead_code()
    return fx.GraphModule(module, fx_graph_cse(module.graph)), sizes


def _mm(left: Tensor, right: Tensor) -> Any:
    """On a CPU, a tall and narrow product such as logits is several times quicker transposed."""
    columns = right.shape[1]
    if left.is_cpu and 1 < columns <= 16 and len(left) > 4 * columns:
        return (right.T @ left.T).T.contiguous()
    return NotImplemented


def _addmm(bias: Tensor, left: Tensor, right: Tensor, **weights: float) -> Any:
    product = NotImplemented if weights else _mm(left, right)
    return product if product is NotImplemented else product + bias


def _frontier(outputs: Iterable[fx.Node], varying: set[fx.Node]) -> list[fx.Node]:
    """The fixed values that `outputs` are computed from, apart from those free to redo."""
    needed, seen, pending = [], set(), list(outputs)
    while pending:
        if (node := pending.pop()) in seen:
            continue
        seen.add(node)
        if node in varying or _is_free(node):
            pending += node.all_input_nodes
        else:
            needed.append(node)
    return needed


def _is_free(node: fx.Node) -> bool:
    """Views and constants cost nothing, and the compiler does better when it can see them."""
    if node.target is operator.getitem:
        return _is_free(node.all_input_nodes[0])
    constant = node.op != "placeholder" and not node.all_input_nodes
    return constant or getattr(node.target, "is_view", False)


def _compile(
    module: fx.GraphModule, inputs: list[fx.Node], outputs: list[fx.Node], examples: Tensors
) -> Stage:
    """The part of the graph from `inputs` to `outputs`, as machine code."""
    from torch import _inductor  # called directly, it spares each product torch.compile's guards

    graph = fx.Graph()
    copies: dict[fx.Node, Any] = {node: graph.placeholder(node.name) for node in inputs}
    wanted = set(outputs)
    for node in reversed(module.graph.nodes):
        if node in wanted and node not in copies:
            wanted.update(node.all_input_nodes)
    for node in module.graph.nodes:
        if node in wanted and node not in copies:
            copies[node] = graph.node_copy(node, copies.__getitem__)
            copies[node].meta = {}
    graph.output(tuple(copies[node] for node in outputs))
    options = {"size_asserts": False, "compile_threads": 1}
    with torch.no_grad():
        return _inductor.compile(fx.GraphModule(module, graph), list(examples), options)
