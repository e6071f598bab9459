"""The decorator around every public function that takes arrays."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from gds_array._backends import select

P = ParamSpec("P")
R = TypeVar("R")


def entry(
    *, lazy: Callable[..., Any] | None = None, **cores: int
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Run the function in its library's scope, or chunk by chunk for Dask arrays.

    `cores` names the array arguments, each with its number of axes after the batch.
    `lazy` replaces the Dask adapter for a function that does not work matrix by matrix.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        signature = inspect.signature(function)
        positional = [p.name for p in signature.parameters.values() if p.kind is p.POSITIONAL_OR_KEYWORD]

        @functools.wraps(function)
        def public(*args: P.args, **kwargs: P.kwargs) -> R:
            names = [positional[i] if i < len(positional) else f"blocks[{i}]" for i in range(len(args))]
            passed = {**dict(zip(names, args, strict=True)), **kwargs}
            arrays = {name: value for name, value in passed.items() if name.split("[")[0] in cores}
            if "dask" in [select.library_of(value) for value in arrays.values()]:
                from gds_array._backends import dask

                signature.bind(*args, **kwargs)
                dask.require_host_chunks(arrays)
                if "rng" in signature.parameters:  # one key for all chunks, fixed for good
                    passed["rng"] = dask.freeze(passed.get("rng"))
                if lazy is not None:
                    return lazy(**passed)  # type: ignore[no-any-return]
                ranks = {
                    name: cores[name.split("[")[0]] for name, value in arrays.items() if value is not None
                }
                return dask.matrixwise(public, names, passed, ranks)  # type: ignore[no-any-return]
            with select.for_arrays(arrays).scope():
                return function(*args, **kwargs)

        # torch.compile limits recompilations for each code object, so do not share one.
        public.__code__ = public.__code__.replace(co_name=function.__name__)  # type: ignore[attr-defined]
        return public

    return decorate
