"""Libraries and devices by name."""

import importlib
from types import ModuleType

from gds_array._backends import registry
from gds_array._typing import Device

#: Dask is left out, since the command makes its own chunks.
NAMES = tuple(name for name in registry.LIBRARIES if name != "dask")


def load(name: str, device: str | None, dtype: str | None) -> tuple[ModuleType, Device]:
    """The module and the device. For float64 this switches on JAX's x64, for the process."""
    library = registry.LIBRARIES[name]
    try:
        module = importlib.import_module(library.module)
    except ImportError as error:
        raise ValueError(
            f"backend {name} cannot be imported ({error}); install the extra {library.extra}"
        ) from None
    try:
        return module, library.backend().parse_device(device, dtype)
    except (AssertionError, ImportError, IndexError, RuntimeError, ValueError) as error:
        raise ValueError(f"device {device or '(default)'} is not available to {name}: {error}") from None
