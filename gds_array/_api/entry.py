"""The way into every function that takes arrays."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from gds_array import _forks
from gds_array._arguments import labels, wrappers
from gds_array._arguments.call import Call
from gds_array._arguments.operands import Operand
from gds_array._backends import registry
from gds_array._backends.base import Backend
from gds_array._backends.numpy import HOST, Dask
from gds_array._steps import fused

P = ParamSpec("P")
R = TypeVar("R")
#: The `check` argument for callers that have none of their own. It skips the checks that look at
#: `Call.check`, such as that for finite values. A body's own `Call.require` still raises.
UNCHECKED = False


def are_numpy(values: tuple[Any, ...]) -> bool:
    """Return whether each value is a plain NumPy array or None, which has no wrapper and no labels."""
    for value in values:  # noqa: SIM110 - A generator would take three times as long.
        if value is not None and type(value) is not np.ndarray:
            return False
    return True


def _unwrapped(declared: dict[str, Operand], values: tuple[Any, ...]) -> tuple[Any, ...]:
    """Take the arguments out of their wrappers, after comparing the labels of their batch axes."""
    if all(map(registry.is_unwrapped, values)):
        return values
    values = tuple(map(wrappers.materialise, values))
    labelled = [
        (name, value, operand.rank)
        for (name, operand), value in zip(declared.items(), values, strict=True)
        if operand.rank is not None and labels.has_labels(value)
    ]
    if len(labelled) > 1:
        labels.compare_batches(labelled)
    return tuple(wrappers.unwrap(name, value) for name, value in zip(declared, values, strict=True))


def entry(
    *, on_dask: Callable[..., Any] | None = None, fused_work: fused.Work | None = None, **operands: Operand
) -> Callable[[Callable[Concatenate[Call, P], R]], Callable[Concatenate[bool, P], R]]:
    """Turn `body(call, *arrays, **options)` into `function(check, *values, **options)`.

    The function finds the backend and enters its scope. It converts and checks the values as
    `operands` declares them, in their order, and passes them to the body with their `Call`.

    On Dask arrays it runs on each chunk of the batch. A function without batch axes names
    its own `on_dask(check, *values, **options)`.

    A function that describes its `fused_work` may run as one kernel on a large batch.
    The body may then use only what `_kernels.fused.symbols` has.
    """
    *fixed, last = operands

    def numbered(count: int) -> dict[str, Operand]:
        """Declare `count` values, of which the last operand takes all that are left."""
        declared = {name: operands[name] for name in fixed}
        for i in range(count - len(fixed)):
            declared[f"{last}[{i}]"] = operands[last]
        return declared

    def decorate(body: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(body)
        def function(check: bool, /, *values: Any, **options: Any) -> Any:
            declared = numbered(len(values)) if operands[last].repeated else operands
            backend: Backend = HOST
            if not are_numpy(values):
                values = _unwrapped(declared, values)
                backend = registry.for_arrays(declared, values)
            if isinstance(backend, Dask):
                with _forks.importing():
                    from gds_array._lazy import dask

                own = on_dask and functools.partial(on_dask, check)
                return dask.call(functools.partial(function, check), own, declared, values, options)
            if backend.explicit_mesh is not None:
                with _forks.importing():
                    from gds_array._lazy import sharding

                inside = functools.partial(function, check)
                return sharding.on_auto_axes(backend, inside, declared, values, options)
            try:
                with backend.scope():
                    call = Call(backend, declared, values, check)
                    if fused_work and call.batch:
                        found = fused.attempt(call, declared, body, options, fused_work)
                        if found is not None:
                            return found
                    call.require_finite_operands()
                    return body(call, *call.arrays, **options)
            except (AssertionError, AttributeError, RuntimeError, TypeError) as error:
                wrappers.explain_failure(backend, dict(zip(declared, values, strict=True)), error)
                raise

        return function

    return decorate
