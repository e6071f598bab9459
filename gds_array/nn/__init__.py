"""Layers and initializers: `nn.torch` and `nn.jax`, each loaded on first use."""

import importlib as _importlib
import typing as _typing

__all__: list[str] = []

if _typing.TYPE_CHECKING:
    from gds_array.nn import jax as jax
    from gds_array.nn import torch as torch
else:

    def __getattr__(name: str) -> object:
        if name in ("torch", "jax"):
            return _importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
