"""Layers and initializers: `nn.torch` and `nn.jax`, each loaded on first use."""

import importlib as _importlib

__all__: list[str] = []


def __getattr__(name: str) -> object:
    if name in ("torch", "jax"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
