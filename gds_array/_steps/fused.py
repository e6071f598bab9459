"""Any function of many small matrices, as one compiled pass that checks as it goes."""

import math
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np

from gds_array import _tuning
from gds_array._arguments import operands
from gds_array._arguments.call import Call
from gds_array._arguments.operands import Operand
from gds_array._backends.numpy import HOST
from gds_array._kernels import fused
from gds_array._kernels.fused import Form, Program
from gds_array._kernels.targets import Target
from gds_array._steps import gate
from gds_array._typing import Shape

Route: TypeAlias = Literal["kernel", "steps"]

_shapes: dict[tuple[Program, str], tuple[list[Shape], bool]] = {}


def route(target: Target | None, count: int, entries: int, most_entries: int) -> Route:
    """For so many entries in the arguments and the results of each item."""
    return "kernel" if target and count >= _tuning.FUSED_COUNT and entries <= most_entries else "steps"


def _forms(call: Call, declared: dict[str, Operand]) -> tuple[Form | None, ...] | None:
    """None unless each argument has all the batch's axes or none, and came in the working dtype."""
    backend, forms = call.backend, list[Form | None]()
    for (name, operand), x in zip(declared.items(), call.arrays, strict=True):
        if x is None:
            forms.append(None)
            continue
        kind, split = backend.dtype_name(x.dtype), x.ndim - (operand.rank or 0)
        dtypes = {
            operands.COMPLEX_PARTS.get(kind, kind),
            call.rounded_to(name) or backend.working,
            backend.result,
        }
        if dtypes != {backend.working} or x.shape[:split] not in ((), call.batch) or 0 in x.shape:
            return None
        forms.append(Form(tuple(x.shape[split:]), split > 0, kind in operands.COMPLEX_PARTS))
    return tuple(forms)


def _results(program: Program, dtype: str) -> tuple[list[Shape], bool]:
    """Their shapes, and whether they come as a tuple, from a call on an empty batch."""
    if (program, dtype) not in _shapes:
        empty = [form and np.empty((0, *form.shape), dtype) for form in program.forms]
        call = Call(HOST, dict(program.declared), empty, False)
        found = program.body(call, *call.arrays, **dict(program.options))
        is_tuple = isinstance(found, tuple)
        _shapes[program, dtype] = [x.shape[1:] for x in (found if is_tuple else [found])], is_tuple
    return _shapes[program, dtype]


def attempt(
    call: Call,
    declared: dict[str, Operand],
    body: Callable[..., Any],
    options: dict[str, Any],
    most_entries: int,
) -> Any:
    """`body(call, *call.arrays, **options)`, or None. Then its own steps must run, and name any fault."""
    backend = call.backend
    target, count = gate.on_cpu(backend, *call.arrays) if call.batch else None, backend.count(call.batch)
    given = (
        sum(backend.count(x.shape) for x in call.arrays if x is not None) // max(1, count) if target else 0
    )
    if route(target, count, given, most_entries) == "steps" or (forms := _forms(call, declared)) is None:
        return None
    name = f"{body.__module__}.{body.__name__}"
    program = Program(body, name, tuple(declared.items()), forms, tuple(options.items()), bool(call.check))
    try:
        shapes, is_tuple = _results(program, backend.working)
    except ValueError:  # whose message should have the real shapes
        return None
    entries = sum(map(math.prod, [*shapes, *(form.shape for form in forms if form)]))
    if route(target, count, entries, most_entries) == "steps":
        return None
    call.require_room(*max(shapes, key=math.prod))
    results = fused.attempt(backend, program, call.arrays, call.batch, shapes)
    return results and (tuple(results) if is_tuple else results[0])
