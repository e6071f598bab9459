"""All that is read from JAX by a private or an experimental name."""

from typing import Any

import jax

from gds_array._backends.private import find

_top_trace = find("jax.extend.core:find_top_trace", None) or find("jax.core:find_top_trace", None)


def _tracer_by_example() -> type:
    """Find the class of tracers by tracing something, in case JAX no longer exports it."""
    kinds: list[type] = []
    jax.eval_shape(lambda x: kinds.extend(type(x).__mro__), 0.0)
    return next((kind for kind in kinds if kind.__name__ == "Tracer"), kinds[0])


Tracer: Any = find("jax.core:Tracer", None) or _tracer_by_example()

# What the draw operator is made from.
Primitive = find("jax.extend.core:Primitive", None)
ShapedArray = find("jax.core:ShapedArray", None)
buffer_callback = find("jax.experimental.buffer_callback:buffer_callback", None)
batchers = find("jax.interpreters.batching:primitive_batchers", None)
register_lowering = find("jax.interpreters.mlir:register_lowering", None)
lower_fun = find("jax.interpreters.mlir:lower_fun", None)
HAS_OPERATOR = None not in (Primitive, ShapedArray, buffer_callback, batchers, register_lowering, lower_fun)


def is_untransformed() -> bool:
    """Return True only if surely no JAX transform is running. This starts no backend."""
    return _top_trace is not None and type(_top_trace(())).__name__ == "EvalTrace"


def lowering_target(context: Any) -> tuple[str, bool]:
    """Return a graph's platform, and whether it will surely run in this process on one CPU device."""
    module = getattr(context, "module_context", None)
    platforms = tuple(getattr(module, "platforms", ["unknown"]))
    is_alone = getattr(getattr(module, "axis_context", None), "num_devices", None) == 1
    is_exported = getattr(getattr(module, "lowering_parameters", None), "for_export", True)
    return platforms[0], platforms == ("cpu",) and is_alone and not is_exported
