"""The way into every function that takes arrays."""

import functools
from collections.abc import Callable
from typing import Any

from gds_array._arguments.call import Call
from gds_array._arguments.operands import Operand
from gds_array._backends import registry
from gds_array._dispatch import paths

Function = Callable[..., Any]


def entry(*, on_dask: Function | None = None, **operands: Operand) -> Callable[[Function], Function]:
    """Turn `body(call, *arrays, **options)` into `function(*values, check=False, **options)`.

    The function finds the backend and enters its scope. It converts and checks the values as
    `operands` declares them, in their order, and passes them to the body with their `Call`.

    On Dask arrays it runs on each chunk of the batch. A function without batch axes names
    its own `on_dask(*values, check, **options)`.
    """
    *fixed, last = operands

    def numbered(count: int) -> dict[str, Operand]:
        """The operands for `count` values, of which the last operand takes all that are left."""
        declared = {name: operands[name] for name in fixed}
        for i in range(count - len(fixed)):
            declared[f"{last}[{i}]"] = operands[last]
        return declared

    def decorate(body: Function) -> Function:
        @functools.wraps(body)
        def function(*values: Any, check: bool = False, **options: Any) -> Any:
            declared = numbered(len(values)) if operands[last].repeated else operands
            backend = registry.for_arrays(declared, values)
            if paths.choose(backend) == "dask":
                from gds_array._dispatch import dask

                return dask.call(function, on_dask, declared, values, {"check": check, **options})
            if backend.explicit_mesh is not None:
                from gds_array._dispatch import jax_sharding

                return jax_sharding.on_auto_axes(
                    backend, function, declared, values, {"check": check, **options}
                )
            with backend.scope():
                call = Call(backend, declared, values, check)
                return body(call, *call.arrays, **options)

        return function

    return decorate
