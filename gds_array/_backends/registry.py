"""Finds the backend for arrays, a module or a generator. A library loads only if the user has loaded it."""

import functools
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gds_array import _forks
from gds_array._backends.base import Backend, P, R
from gds_array._backends.generators import Generators
from gds_array._backends.numpy import HOST, Dask, NumPy, NumPyGenerators
from gds_array._backends.standard import Standard
from gds_array._errors import ArgumentTypeError

#: A library's backend, and the description of its generators.
Support = tuple[type[Backend], Generators]


class Library(NamedTuple):
    """A library that has a backend of its own. Any other that follows the standard gets `Standard`."""

    #: The module that users pass as `xp`, and the name of its array type there.
    module: str
    array_type: str
    #: The types that it takes as `rng`, each as a module and a name in it.
    generator_types: tuple[tuple[str, str], ...]
    #: The extra of this package that installs it.
    extra: str
    #: Imports our support for the library.
    load: Callable[[], Support]
    #: Whether it can replay Python code, so that every fresh key must pass its `refuse_replay`.
    replays: bool = False


# These use `import` statements, which torch.compile can follow. The form with `from` would be slower.


def _torch() -> Support:
    import torch

    with _forks.importing(is_traced=torch.compiler.is_dynamo_compiling()):
        import gds_array._backends.torch as backend
        import gds_array._backends.torch_generators as generators

    return backend.Torch, generators.TorchGenerators()


def _jax() -> Support:
    with _forks.importing():
        import gds_array._backends.jax as backend
        import gds_array._backends.jax_generators as generators

    return backend.Jax, generators.JaxGenerators()


def _cupy() -> Support:
    with _forks.importing():
        import gds_array._backends.cupy as module

    return module.CuPy, module.CuPyGenerators()


_NUMPY_GENERATORS = tuple(("numpy.random", name) for name in ("Generator", "BitGenerator", "RandomState"))
_TORCH_GENERATORS = ("torch", "Generator"), ("gds_array._backends.torch_generators", "SeedTensor")
_CUPY_GENERATORS = tuple(("cupy.random", name) for name in ("Generator", "BitGenerator", "RandomState"))
_NUMPY_SUPPORT = NumPy, NumPyGenerators()

LIBRARIES = {
    "numpy": Library("numpy", "ndarray", _NUMPY_GENERATORS, "", lambda: _NUMPY_SUPPORT),
    "torch": Library("torch", "Tensor", _TORCH_GENERATORS, "torch", _torch, replays=True),
    "jax": Library("jax.numpy", "ndarray", (("jax.numpy", "ndarray"),), "jax", _jax, replays=True),
    "cupy": Library("cupy", "ndarray", _CUPY_GENERATORS, "cuda12 or cuda13", _cupy),
    "dask": Library("dask.array", "Array", (), "dask", lambda: (Dask, Generators())),
}
_REPLAYING = {library.module: library for library in LIBRARIES.values() if library.replays}
# The generators of those among them that are loaded are kept here, since even an import statement is slow.
_replayers: dict[str, Generators] = {}

#: The usual tensors are known by name, since torch.compile is slow to trace `sys.modules`.
_TENSORS = ("torch", "Tensor"), ("torch.nn.parameter", "Parameter")


def _is_instance(value: Any, module: str, name: str) -> bool:
    """Test a type without importing its module. If that is not loaded, the type has no instances."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name, ()))


def _listed_library(value: Any) -> str | None:
    """Return the key in `LIBRARIES` of the library that an array belongs to, if there is one."""
    if (type(value).__module__, type(value).__name__) in _TENSORS:
        return "torch"
    for name, library in LIBRARIES.items():
        if _is_instance(value, library.module, library.array_type):
            return name
    return None


def backend_class(library: str) -> type[Backend]:
    return LIBRARIES[library].load()[0] if library in LIBRARIES else Standard


def generators_of(library: str) -> Generators:
    return LIBRARIES[library].load()[1]


def library_of_module(module: Any) -> str:
    """Return the name of the library that an `xp` argument stands for."""
    name = getattr(module, "__name__", None)
    if isinstance(name, str):
        library = name.removeprefix("array_api_compat.").split(".")[0]
        if library in LIBRARIES or hasattr(module, "__array_api_version__"):
            return library
    raise ArgumentTypeError(f"xp must be an array module such as numpy, torch or jax.numpy, got {module!r}")


def is_unwrapped(value: Any) -> bool:
    """Return True for None, numbers, lists and the listed libraries' arrays, unless they may hide a mask."""
    if type(value) is np.ndarray or value is None or isinstance(value, (int, float, list, tuple)):
        return True
    return _listed_library(value) not in ("numpy", None) and type(value).__name__ != "MaskedTensor"


def is_symbol(length: Any) -> bool:
    """Return whether the value stands for a length in a graph that torch or JAX is exporting."""
    if _is_instance(length, "torch", "SymInt"):
        return True
    return "jax" in sys.modules and bool(sys.modules["jax"].export.is_symbolic_dim(length))


def library_of_array(value: Any) -> str | None:
    """Return the library that `value` belongs to, or None for lists and scalars, which suit any."""
    if type(value) is np.ndarray:
        return "numpy"
    if value is None or isinstance(value, (int, float, complex, list, tuple, range, str)):
        return None
    if name := _listed_library(value):
        return name
    if isinstance(value, np.generic) or not hasattr(value, "__array_namespace__"):
        return "numpy"
    try:
        return library_of_module(value.__array_namespace__())
    except TypeError:  # A proxy of torch.fx.symbolic_trace has every attribute, but no shape.
        raise ArgumentTypeError(
            f"arguments must be arrays with a dtype and a shape, got a {type(value).__name__}"
        ) from None


def library_of_generator(rng: Any) -> str | None:
    """Return the library that `rng` belongs to, or None for seeds, which suit any."""
    if type(rng) is np.random.Generator:
        return "numpy"
    if rng is None or isinstance(rng, int):
        return None
    for name, library in LIBRARIES.items():
        for module, kind in library.generator_types:
            if _is_instance(rng, module, kind):
                return name
    return None


def refuse_replay(rng: Any, key: int) -> None:
    """Show a fresh key to each loaded library that can replay code, so that it may refuse it."""
    for module in _REPLAYING:
        if module not in _replayers:
            # A module that another thread is still importing may lack its array type.
            if module not in sys.modules or not hasattr(sys.modules[module], _REPLAYING[module].array_type):
                continue
            _replayers[module] = _REPLAYING[module].load()[1]
        _replayers[module].refuse_replay(rng, key)


def untraced(function: Callable[P, R]) -> Callable[P, R]:
    """Hide a function from torch.compile, which after a graph break follows any Python that runs."""
    # torch exposes this module as an attribute once its compiler is loaded. Loading that takes a second.
    if "_dynamo" not in getattr(sys.modules.get("torch"), "__dict__", ()):
        return function
    return _disabled(function)  # type: ignore[no-any-return]


@functools.cache
def _disabled(function: Callable[..., Any]) -> Any:
    return sys.modules["torch"].compiler.disable(function)


def for_arrays(names: Iterable[str], values: Sequence[Any]) -> Backend:
    """Return the backend that the named arguments share."""
    groups: dict[str, dict[str, Any]] = {}
    for name, value in zip(names, values, strict=True):
        library = library_of_array(value)
        if library is not None:
            groups.setdefault(library, {})[name] = value
    if not groups:
        return HOST
    if "dask" in groups:  # Dask takes NumPy arrays beside its own, so its adapter checks the others.
        return Dask.on(None)
    library, *others = groups
    if others:
        first, name = next(iter(groups[library])), next(iter(groups[others[0]]))
        raise ArgumentTypeError(
            f"{name} must come from the same library as {first}, {library}, got an array of {others[0]}"
        )
    return backend_class(library).of(groups[library])
