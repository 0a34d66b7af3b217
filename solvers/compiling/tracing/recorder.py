"""Run a routine once, backward passes and all, and write down its operations as a graph.

Tensors are known by their storage, so a view needs no record, and a write makes a new value.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.dlpack import from_dlpack

from solvers.compiling import graph
from solvers.compiling.graph import C_TYPES, Graph, Stage, UncompilableError, Value, View
from solvers.compiling.tracing import operations
from solvers.compiling.tracing.operations import COPY, aten, literal
from solvers.compiling.tracing.tape import tensors_in
from solvers.traceable import Later

_READS_VALUES = "a shape or a number in the loss depends on a tensor's values"
_FILLS: dict[Any, int | None] = {
    **dict.fromkeys([aten.zeros, aten.zeros_like, aten.new_zeros], 0),
    **dict.fromkeys([aten.empty, aten.empty_like, aten.new_empty], 0),
    **dict.fromkeys([aten.empty_strided, aten.new_empty_strided], 0),
    **dict.fromkeys([aten.ones, aten.ones_like, aten.new_ones], 1),
    **dict.fromkeys([aten.full, aten.full_like, aten.new_full, aten.scalar_tensor], None),
}
"""The fill value of each constructor. `None` means that the last argument is the value."""
_ARITHMETIC = {Tensor.add, Tensor.sub, Tensor.mul, Tensor.div}
_PLACEMENT = {"dtype", "layout", "device", "pin_memory", "memory_format", "non_blocking"}


def record(routine: Any, arguments: Sequence[Tensor | float]) -> tuple[Graph, list[Any]]:
    """Return a routine's graph, and each stage's results, which compiled code should repeat.

    A float argument other than zero becomes a tensor, and so may change.
    """
    recorder = _Recorder()
    # Give each argument its own storage, so that views of one tensor can be told apart.
    given = [recorder.argument(a, lambda t: from_dlpack(t.contiguous())) for a in arguments]
    pairs = list(zip(arguments, given, strict=True))
    numbers = _Numbers([own for a, own in pairs if isinstance(a, float)])
    with torch.enable_grad(), recorder, numbers:
        results = [routine(*(a if isinstance(a, float) and not a else own for a, own in pairs))]
    recorder.end_stage(results[0])
    for later in (result for result in results[0] if isinstance(result, Later)):
        given = [recorder.argument(e, torch.clone) for e in later.arguments()]
        with torch.enable_grad(), recorder, numbers:
            results.append(later.function(*given))
        recorder.end_stage(results[-1])
    return Graph(recorder.values, recorder.stages), results


class _Numbers(TorchFunctionMode):
    """Keeps numbers in the graph, so that code with `item` and `alpha` compiles unchanged."""

    def __init__(self, nonzero: list[Tensor]) -> None:
        super().__init__()
        self._nonzero = nonzero

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        if func is Tensor.item:
            return _as_number(args[0].detach().reshape(()).double())
        if func is Tensor.__bool__ and any(args[0] is number for number in self._nonzero):
            return True
        if isinstance(kwargs.get("alpha"), Tensor) and len(args) == 2:
            args = args[0], args[1] * kwargs.pop("alpha")
        result = (operations.one_hot if func is F.one_hot else func)(*args, **kwargs)
        is_arithmetic = func in _ARITHMETIC and all(map(is_number, tensors_in(args)))
        return _as_number(result) if is_arithmetic else result


def is_number(tensor: Tensor) -> bool:
    """Whether a tensor stands for a float of eager mode, and so is to be returned as a float."""
    return "is_number" in vars(tensor)


def _as_number(tensor: Tensor) -> Tensor:
    vars(tensor)["is_number"] = True
    return tensor


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.values: list[Value] = []
        self.stages: list[Stage] = []
        self._arguments: list[graph.Argument] = []
        self._contents: dict[StorageWeakRef, Value] = {}
        self._repeats: dict[Hashable, Value] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # otherwise the first operation imports dynamo, which takes seconds

    def argument(self, given: Tensor | float, separate: Callable[[Tensor], Tensor]) -> Tensor:
        if isinstance(given, Tensor):
            tensor = separate(given.detach())
        else:
            tensor = _as_number(torch.tensor(given, dtype=torch.float64, device="cpu"))
        value = graph.Argument(*_form(tensor), stage=len(self.stages), is_number=is_number(tensor))
        self.values.append(value)
        self._arguments.append(value)
        self._contents[_storage(tensor)] = value
        return tensor

    def end_stage(self, results: Sequence[Any]) -> None:
        kept = (Later(list, ()) if isinstance(r, Later) else r for r in results)
        outputs = [self._view(r) if isinstance(r, Tensor) else r for r in kept]
        numbers = [at for at, r in enumerate(results) if isinstance(r, Tensor) and is_number(r)]
        self.stages.append(Stage(self._arguments, outputs, numbers))
        self._arguments = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunction():
            return self._run(func, args, kwargs or {})

    def _run(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        tensors = tensors_in((args, tuple(kwargs.values())))
        if torch.Tag.nondeterministic_seeded in func.tags and _draws(func, args):
            raise UncompilableError(f"the loss draws random numbers in {func.__name__}")
        if func._schema.is_mutable:
            return self._write(func, args, kwargs)
        if func.is_view and not func._can_decompose():
            return func(*args, **kwargs)
        if func in operations.REWRITES or func._can_decompose():
            with self:
                result = operations.REWRITES.get(func, func.decompose)(*args, **kwargs)
            if result is not NotImplemented:
                return result
        if tensors and all(isinstance(self._view(t).value, graph.Constant) for t in tensors):
            return func(*args, **kwargs)
        if _reads_values(func, tensors):
            raise UncompilableError(_READS_VALUES)
        result = func(*args, **kwargs)
        if func is aten._unsafe_view.default:
            return result
        is_native = isinstance(result, Tensor) and all(map(_suits_c, [result, *tensors]))
        if is_native and (value := self._native(func, args, kwargs, result)):
            self._contents[_storage(result)] = value
            return result
        return self._left_to_torch(func, args, kwargs, result)

    def _native(self, func: Any, args: Any, kwargs: dict[str, Any], result: Tensor) -> Value | None:
        packet, form = func.overloadpacket, _form(result)
        dtype, shape, strides = form
        if not graph.is_dense(shape, strides, graph.order_of(strides)):
            return None
        if packet in _FILLS:
            fill = _FILLS[packet]
            return self._map(form, COPY, dtype, [args[-1] if fill is None else fill])
        if packet is aten.cat:
            return self._joined(form, args[0], args[1] if len(args) > 1 else 0)
        formula = operations.FOR_ANY_DTYPE.get(packet)
        if formula is None and dtype.is_floating_point:
            formula = operations.FOR_FLOATS.get(packet)
        if formula and kwargs.keys() <= _PLACEMENT and f"{{{len(args) - 1}}}" in formula:
            if packet in operations.COMPARISONS:
                dtype = torch.result_type(args[0], args[-1])
            return self._map(form, formula, dtype, args)
        if not (dtype.is_floating_point and all(t.dtype == dtype for t in tensors_in(args))):
            return None
        if func in (aten.mm.default, aten.bmm.default):
            return self._add(graph.Product, form, tuple(map(self._view, args)))
        if func in (aten.sum.dim_IntList, aten.amax.default) and (rank := args[0].ndim):
            dims = tuple(d % rank for d in (args[1] if args[1:] else None) or range(rank))
            is_max = packet is aten.amax
            return self._add(
                graph.Reduction, form, (self._view(args[0]),), is_max=is_max, dims=dims
            )
        return None

    def _map(self, form: Any, formula: str, working: torch.dtype, args: Sequence[Any]) -> Value:
        operands = tuple(self._operand(argument).expand(form[1]) for argument in args)
        return self._add(graph.Map, form, operands, formula=formula, working=working)

    def _operand(self, given: Any) -> View:
        if isinstance(given, Tensor):
            return self._view(given)
        dtype = torch.float64 if isinstance(given, float) else torch.int64
        return self._map((dtype, (), ()), literal(given), dtype, ()).whole

    def _joined(self, form: Any, parts: Sequence[Tensor], dim: int) -> Value:
        strides, regions, start = form[2], [], 0
        for part in parts:
            regions.append((strides, start * strides[dim]))
            start += part.shape[dim]
        views = tuple(map(self._view, parts))
        return self._add(graph.RegionCopy, form, views, regions=tuple(regions))

    def _left_to_torch(self, func: Any, args: Any, kwargs: dict[str, Any], result: Any) -> Any:
        views: list[View] = []

        def encode(given: Any) -> Any:
            if isinstance(given, Tensor):
                views.append(self._view(given))
                return views[-1]
            return tuple(map(encode, given)) if isinstance(given, list | tuple) else given

        keywords = tuple((name, encode(given)) for name, given in kwargs.items())
        details = {"operation": func, "arguments": encode(args), "keywords": keywords}
        # Compare the numbers as text, so that 1 and 1.0 count as different arguments.
        numbers = repr([given for given in args if isinstance(given, int | float)])
        call = self._add(graph.TorchCall, (torch.bool, (), ()), tuple(views), numbers, **details)
        assert isinstance(call, graph.TorchCall)
        if result is None:
            call.is_check = True
            return None
        parts = list(result) if isinstance(result, tuple | list) else [result]
        for index, part in enumerate(parts):
            if isinstance(part, Tensor) and part.numel():
                parts[index] = part = _require_plain(part).clone()  # a dense, unshared copy
                if index not in call.results:
                    call.results[index] = self._add(
                        graph.TorchResult, _form(part), (call.whole,), index
                    )
                self._contents[_storage(part)] = call.results[index]
            elif part is not None and not isinstance(part, Tensor):
                raise UncompilableError(f"the loss calls {func.__name__}, which returns no tensor")
        return parts[0] if isinstance(result, Tensor) else type(result)(parts)

    def _write(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Tensor:
        name = func.overloadpacket.__name__
        if torch.Tag.inplace_view in func.tags and not name.startswith(("resize", "set")):
            return func(*args, **kwargs)
        target = kwargs.pop("out") if "out" in kwargs else args[0] if name.endswith("_") else None
        if not isinstance(target, Tensor) or not hasattr(aten, name.removesuffix("_")):
            raise UncompilableError(f"the loss calls {func.__name__}, which writes in place")
        with self:
            if func is aten.copy_.default:
                source = args[1].to(target.dtype).expand(target.shape)
            else:
                source = getattr(aten, name.removesuffix("_"))(*args, **kwargs).to(target.dtype)
        if source.shape != target.shape:
            raise UncompilableError(f"the loss resizes a tensor in {func.__name__}")
        if target.numel():
            self._contents[_storage(target)] = self._overwritten(target, self._view(source))
        return target.copy_(source)

    def _overwritten(self, target: Tensor, source: View) -> Value:
        old, shape, strides, offset = self._view(target)
        if isinstance(old, graph.Constant) or (isinstance(old, graph.Argument) and not old.stage):
            raise UncompilableError("the loss changes its data, or a tensor that it captured")
        if old.dtype not in C_TYPES:
            raise UncompilableError(f"the loss writes in place to a tensor of {old.dtype}")
        if target.numel() == old.size:
            form = old.dtype, shape, strides
            return self._add(graph.Map, form, (source,), formula=COPY, working=old.dtype)
        form, regions = (old.dtype, old.shape, old.strides), ((old.strides, 0), (strides, offset))
        return self._add(graph.RegionCopy, form, (old.whole, source), regions=regions)

    def _add(
        self, kind: Any, form: Any, operands: tuple[View, ...], mark: Any = None, **details: Any
    ) -> Value:
        """Add a value, or return the existing value for the same operation and operands."""
        key = kind, form, operands, mark, *details.values()
        if key not in self._repeats:
            stage = max((operand.value.stage for operand in operands), default=0)
            self._repeats[key] = kind(*form, operands, stage, **details)
            self.values.append(self._repeats[key])
        return self._repeats[key]

    def _view(self, tensor: Tensor) -> View:
        dtype, shape, strides = _form(_require_plain(tensor))
        value = self._contents.get(_storage(tensor)) if tensor.numel() else None
        if value is None:
            flat = tensor.detach().clone(memory_format=torch.contiguous_format)
            self.values.append(value := graph.Constant(*_form(flat), tensor=flat))
            return value.whole
        if value.dtype != dtype:
            raise UncompilableError("the loss views a tensor as another dtype")
        return View(value, shape, strides, int(tensor.storage_offset()))


def _form(tensor: Tensor) -> tuple[torch.dtype, graph.Shape, graph.Shape]:
    return tensor.dtype, tuple(tensor.shape), tensor.stride()


def _storage(tensor: Tensor) -> StorageWeakRef:
    return StorageWeakRef(tensor.untyped_storage())


def _require_plain(tensor: Tensor) -> Tensor:
    if tensor.layout != torch.strided or tensor.is_complex() or not tensor.is_cpu:
        raise UncompilableError("the loss uses a tensor that is sparse, complex or not on the CPU")
    return tensor


def _suits_c(tensor: Tensor) -> bool:
    return _require_plain(tensor).dtype in C_TYPES and tensor.numel() > 0


def _draws(func: Any, args: Any) -> bool:
    """Whether an operation tagged as random draws numbers. Attention does only with dropout."""
    names = (argument.name for argument in func._schema.arguments)
    dropout = dict(zip(names, args, strict=False)).get("dropout_p")
    return "attention" not in func.__name__ or bool(dropout)


def _reads_values(func: Any, tensors: Sequence[Tensor]) -> bool:
    if func is aten.index.Tensor:
        return any(index.dtype in (torch.bool, torch.uint8) for index in tensors[1:])
    marks = {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output}
    return func is aten._pack_padded_sequence.default or not marks.isdisjoint(func.tags)
