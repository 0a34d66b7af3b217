"""A loop as a C function that the compiler can vectorise."""

import math

import torch

from solvers.compiling.graph import C_TYPES, Shape, merged, order_of
from solvers.compiling.native.steps import Access, Buffer, Expression, Loop, accesses, leading_order

_WORTH_THREADS = 50_000
_BLOCK = 256
"""How many sums are accumulated side by side."""
_SHORT_SUM = 128
"""A sum of more terms than this is accumulated in double precision."""

_Level = tuple[int, Shape]

PRELUDE = """
#if defined(VECTOR_MATH) && !defined(__clang__)
#define MATH __attribute__((simd("notinbranch"), const, nothrow))
#else
#define MATH __attribute__((const, nothrow))
#endif
#define UNARY(name) MATH float name##f(float); MATH double name(double);
UNARY(exp) UNARY(expm1) UNARY(log) UNARY(log1p) UNARY(sin) UNARY(cos) UNARY(erf) UNARY(tanh)
MATH float powf(float, float); MATH double pow(double, double);
"""


def function_for(loop: Loop, threads: int) -> tuple[str, list[tuple[Buffer, int]]]:
    """Return a loop's C parameters and body, and the buffer and offset for each parameter."""
    operands = [loop.target, *dict.fromkeys(accesses(loop.expression))]
    parameters = ", ".join(
        f"{'const ' * bool(at)}{C_TYPES[operand.buffer.dtype]} *restrict p{at}"
        for at, operand in enumerate(operands)
    )
    body = _Nest(loop, operands, threads).text()
    return f"({parameters}) {{\n{body}\n}}", [(o.buffer, o.offset) for o in operands]


class _Nest:
    def __init__(self, loop: Loop, operands: list[Access], threads: int) -> None:
        self._loop, self._operands = loop, operands
        shape, target = loop.shape, loop.target.strides
        order = order_of(target)
        if any(size > 1 and not stride for size, stride in zip(shape, target, strict=True)):
            order = leading_order(shape, loop.expression) or tuple(range(len(shape)))
        self._levels = merged(shape, [operand.strides for operand in operands], order)
        self._kept = [at for at, (_, strides) in enumerate(self._levels) if strides[0]]
        self._reduced = [at for at in range(len(self._levels)) if at not in self._kept]
        self._threads = threads if math.prod(shape) >= _WORTH_THREADS else 1
        self._lines: list[str] = []
        self._names: dict[Expression, str] = {}

    def text(self) -> str:
        loop, dtype = self._loop, self._loop.target.buffer.dtype
        entry, target = _as(dtype, self._name(loop.expression)), self._entry(0)
        work = " ".join(self._lines)
        if not self._reduced:
            return self._over(self._kept, f"{work} {target} = {entry};", simd="", shared=True)

        count = math.prod(self._levels[at][0] for at in self._reduced)
        kind = "double" if count > _SHORT_SUM and not loop.is_max else C_TYPES[dtype]
        start = "-__builtin_inf()" if loop.is_max else "0"

        def gather(total: str) -> str:
            larger = f"({total} > {entry}) | ({total} != {total}) ? {total} : {entry}"
            return f"{work} {total} = {larger if loop.is_max else f'{total} + {entry}'};"

        last = len(self._levels) - 1
        if last in self._reduced:
            simd = None if loop.is_max else "reduction(+:total)"
            inner = self._over(self._reduced, gather("total"), simd)
            body = f"{kind} total = {start};\n{inner}\n{target} = total;"
            return self._over(self._kept, body, shared=True)

        size = self._levels[last][0]
        block, total = min(size, _BLOCK), f"totals[i{last} - first]"
        across = f"\n#pragma omp simd\nfor (long i{last} = first; i{last} < end; i{last}++)"
        inner = self._over(self._reduced, f"{across} {{ {gather(total)} }}")
        body = (
            f"for (long first = 0; first < {size}; first += {block}) {{\n"
            f"long end = first + {block}; if (end > {size}) end = {size};\n"
            f"{kind} totals[{block}]; {across} {total} = {start};\n"
            f"{inner} {across} {target} = {total};\n}}"
        )
        return self._over(self._kept[:-1], body, shared=True)

    def _over(
        self, levels: list[int], body: str, simd: str | None = None, shared: bool = False
    ) -> str:
        """Wrap a body in loops. `simd` vectorises the innermost, `shared` threads the outermost."""
        for at in reversed(levels):
            is_parallel = shared and at == levels[0] and self._threads > 1
            is_vector = simd is not None and at == levels[-1]
            words = ["parallel for"] * is_parallel + [f"simd {simd}"] * is_vector
            words += [f"num_threads({self._threads})"] * is_parallel
            pragma = f"\n#pragma omp {' '.join(words)}" if words else ""
            head = f"for (long i{at} = 0; i{at} < {self._levels[at][0]}; i{at}++)"
            body = f"{pragma}\n{head} {{ {body}\n}}"
        return body

    def _entry(self, operand: int) -> str:
        steps = [(at, strides[operand]) for at, (_, strides) in enumerate(self._levels)]
        return f"p{operand}[{' + '.join(f'i{at} * {step}' for at, step in steps if step) or 0}]"

    def _name(self, expression: Expression) -> str:
        """Return an expression's C variable. A choice computes both sides, to avoid a branch."""
        if expression not in self._names:
            if isinstance(expression, Access):
                dtype = expression.buffer.dtype
                text = self._entry(self._operands.index(expression, 1))
            else:
                working, dtype = expression.working, expression.dtype
                parts = [_as(working, self._name(part)) for part in expression.parts]
                text = expression.text.replace("@", "f" * (working == torch.float32))
                text = _as(dtype, text.format(*parts))
            self._names[expression] = name = f"v{len(self._names)}"
            self._lines.append(f"{_register(dtype)} {name} = {text};")
        return self._names[expression]


def _register(dtype: torch.dtype) -> str:
    """Return a variable's C type. A truth value vectorises best if it is as wide as a float."""
    return "int" if dtype == torch.bool else C_TYPES[dtype]


def _as(dtype: torch.dtype, text: str) -> str:
    return f"(({text}) != 0)" if dtype == torch.bool else f"(({C_TYPES[dtype]})({text}))"
