"""Finds the backend for arrays, a module or a generator. A library loads only if the user has it."""

import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gds_array._backends.base import Backend, P, R
from gds_array._backends.numpy import HOST, Dask, NumPy
from gds_array._backends.standard import Standard


class Library(NamedTuple):
    #: The module that users pass as `xp`, and the name of its array type there.
    module: str
    array_type: str
    #: The types that it takes as `rng`, each as a module and a name in it.
    generator_types: tuple[tuple[str, str], ...]
    #: The extra of this package that installs it.
    extra: str
    #: Imports the backend: by a statement, which torch.compile can follow, and not by `from`, which is slow.
    backend: Callable[[], type[Backend]]
    #: Whether it can replay Python code, so that every fresh draw must pass its `refuse_replay`.
    replays: bool = False


def _torch() -> type[Backend]:
    import gds_array._backends.torch as module

    return module.Torch


def _jax() -> type[Backend]:
    import gds_array._backends.jax as module

    return module.Jax


def _cupy() -> type[Backend]:
    import gds_array._backends.cupy as module

    return module.CuPy


_NUMPY_GENERATORS = tuple(("numpy.random", name) for name in ("Generator", "BitGenerator", "RandomState"))
_TORCH_GENERATORS = ("torch", "Generator"), ("gds_array._backends.torch_modes", "SeedTensor")
_CUPY_GENERATORS = tuple(("cupy.random", name) for name in ("Generator", "BitGenerator", "RandomState"))

LIBRARIES = {
    "numpy": Library("numpy", "ndarray", _NUMPY_GENERATORS, "", lambda: NumPy),
    "torch": Library("torch", "Tensor", _TORCH_GENERATORS, "torch", _torch, replays=True),
    "jax": Library("jax.numpy", "ndarray", (("jax.numpy", "ndarray"),), "jax", _jax, replays=True),
    "cupy": Library("cupy", "ndarray", _CUPY_GENERATORS, "cuda12 or cuda13", _cupy),
    "dask": Library("dask.array", "Array", (), "dask", lambda: Dask),
}
_REPLAYING = [library for library in LIBRARIES.values() if library.replays]
_replayers: dict[str, type[Backend]] = {}  # those that are loaded, since even an import statement is slow

#: The usual tensors are known by name, since torch.compile is slow to trace `sys.modules`.
_TENSORS = ("torch", "Tensor"), ("torch.nn.parameter", "Parameter")


def _is_instance(value: Any, module: str, name: str) -> bool:
    """`isinstance`, without importing the type's module. If that is not loaded, it has no instances."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name, ()))


def _tuned_library(value: Any) -> str | None:
    if (type(value).__module__, type(value).__name__) in _TENSORS:
        return "torch"
    for name, library in LIBRARIES.items():
        if _is_instance(value, library.module, library.array_type):
            return name
    return None


def backend_class(library: str) -> type[Backend]:
    """The library's tuned backend, or else the one for any standard library."""
    return LIBRARIES[library].backend() if library in LIBRARIES else Standard


def library_of_module(module: Any) -> str:
    name = getattr(module, "__name__", None)
    if isinstance(name, str):
        library = name.removeprefix("array_api_compat.").split(".")[0]
        if library in LIBRARIES or hasattr(module, "__array_api_version__"):
            return library
    raise TypeError(f"xp must be an array module such as numpy, torch or jax.numpy, got {module!r}")


def is_own_array(value: Any) -> bool:
    """Whether it is a number, a list or None, or an array of a tuned library but for NumPy's subclasses."""
    if type(value) is np.ndarray or value is None or isinstance(value, (int, float, list, tuple)):
        return True
    return _tuned_library(value) not in ("numpy", None)


def is_symbol(length: Any) -> bool:
    """Whether it stands for a length in a graph that torch or JAX is exporting."""
    if _is_instance(length, "torch", "SymInt"):
        return True
    return "jax" in sys.modules and bool(sys.modules["jax"].export.is_symbolic_dim(length))


def library_of_array(value: Any) -> str | None:
    """The library that `value` belongs to; None for lists and scalars, which suit any."""
    if type(value) is np.ndarray:
        return "numpy"
    if value is None or isinstance(value, (int, float, complex, list, tuple, range, str)):
        return None
    if name := _tuned_library(value):
        return name
    if isinstance(value, np.generic) or not hasattr(value, "__array_namespace__"):
        return "numpy"
    try:
        return library_of_module(value.__array_namespace__())
    except TypeError:  # such as a proxy of torch.fx.symbolic_trace, which has every attribute and no shape
        raise TypeError(
            f"arguments must be arrays with a dtype and a shape, got a {type(value).__name__}"
        ) from None


def owner_of_generator(rng: Any) -> type[Backend] | None:
    """The backend of the library that `rng` belongs to; None for seeds, which suit any."""
    if type(rng) is np.random.Generator:
        return NumPy
    if rng is None or isinstance(rng, int):
        return None
    for library in LIBRARIES.values():
        for module, name in library.generator_types:
            if _is_instance(rng, module, name):
                return library.backend()
    return None


def refuse_replay(rng: Any, key: int) -> None:
    """Show a fresh key to each loaded library that can replay code."""
    for library in _REPLAYING:
        if library.module in _replayers:
            _replayers[library.module].refuse_replay(rng, key)
        # A module that another thread is still importing may lack its array type.
        elif library.module in sys.modules and hasattr(sys.modules[library.module], library.array_type):
            _replayers[library.module] = library.backend()
            library.backend().refuse_replay(rng, key)


def untraced(function: Callable[P, R]) -> Callable[P, R]:
    """After a break in its graph, torch.compile follows any Python that runs, even on NumPy arrays."""
    if not hasattr(sys.modules.get("torch"), "Tensor"):
        return function
    from gds_array._backends import torch_private

    return torch_private.untraced(function)


def for_arrays(names: Iterable[str], values: Sequence[Any]) -> Backend:
    """The backend that the named arguments share."""
    for value in values:
        if type(value) is not np.ndarray and value is not None:
            break
    else:
        return HOST
    groups: dict[str, dict[str, Any]] = {}
    for name, value in zip(names, values, strict=True):
        library = library_of_array(value)
        if library is not None:
            groups.setdefault(library, {})[name] = value
    if not groups:
        return HOST
    if "dask" in groups:  # it checks its companions itself, since NumPy arrays may be among them
        return Dask.on(None)
    library, *others = groups
    if others:
        first, name = next(iter(groups[library])), next(iter(groups[others[0]]))
        raise TypeError(
            f"{name} must come from the same library as {first}, {library}, got an array of {others[0]}"
        )
    return backend_class(library).of(groups[library])
