"""The names under which pickles find our functions and classes."""

import sys

# Pickles of format version 1 name these private modules. What they took from each is in the public one.
_FORMER = {
    "gds_array": (
        "_backends.settings",
        "_blocks",
        "_diagnostics",
        "_nearest",
        "_rotation",
        "_sampling",
        "_spectrum",
        "_symmetric",
        "_unconstrained",
        "_yang_baxter",
    ),
    "gds_array.linalg": ("_linalg",),
}


def publish(module_name: str) -> None:
    """Make new pickles of a public module's members name that module, and old ones find it."""
    module = sys.modules[module_name]
    for name in module.__all__:
        member = getattr(module, name)
        if callable(member):
            member.__module__ = module_name
    for former in _FORMER.get(module_name, ()):
        sys.modules[f"gds_array.{former}"] = module
