"""What a program would ask of a GPU, counted in its StableHLO."""

import math
import re
from collections import Counter
from typing import Any

import jax

_LIBRARY_CALLS = {"dot_general", "custom_call", "fft", "cholesky", "triangular_solve"}
_FREE = {"constant", "reshape", "broadcast_in_dim", "return", "optimization_barrier"}


def one_iteration(f: Any, *arguments: Any) -> Counter[str]:
    """The counts of the heaviest loop that runs until it has converged.

    `calls` are products, factorisations and FFTs, each at least one launch. `operations` are
    all, before XLA fuses them. `flops` are those of the products. A loop of fixed length
    counts once for each of its `trips`.
    """
    module = jax.jit(f).trace(*arguments).lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {op.name.value: op for op in module.body.operations}
    open_loops: list[Counter[str]] = []

    def count(region: Any) -> Counter[str]:
        total: Counter[str] = Counter()
        for op in region.blocks[0].operations:
            name = op.operation.name.split(".")[-1]
            if name == "call":
                total += count(functions[op.attributes["callee"].value].regions[0])
            elif name == "while":
                body, trips = count(op.regions[1]) + Counter(trips=1), _trips(op)
                if trips is None:
                    open_loops.append(body)
                total += Counter({key: (trips or 1) * n for key, n in body.items()})
            elif name == "case":
                total += max(map(count, op.regions), key=lambda x: x["operations"])
            elif name not in _FREE:
                total += Counter(
                    operations=1, calls=name in _LIBRARY_CALLS, flops=_flops(op)
                )
        return total

    count(functions["main"].regions[0])
    return max(open_loops, key=lambda x: x["flops"])


def _trips(loop: Any) -> int | None:
    """If its condition is only a counter's comparison with a constant."""
    condition = list(loop.regions[0].blocks[0].operations)
    if [op.operation.name.split(".")[-1] for op in condition] != [
        "constant",
        "compare",
        "return",
    ]:
        return None
    return int(re.findall(r"dense<(\d+)>", str(condition[0].attributes["value"]))[0])


def _flops(op: Any) -> int:
    if op.operation.name != "stablehlo.dot_general":
        return 0
    axes = re.search(
        r"lhs_contracting_dimensions = \[(.*?)\]", str(op.dot_dimension_numbers)
    )
    inner = [op.operands[0].type.shape[int(x)] for x in axes[1].split(",")] if axes else []
    each = 8 if "complex" in str(op.result.type) else 2
    return each * math.prod(op.result.type.shape) * math.prod(inner)
