"""JAX."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from gds_array._backends.namespace import EPS, Namespace
from gds_array._typing import Array, Device, DType, Shape

MODULE = jnp
# Older JAX has it in `core`. NumPy calls come here too if JAX is loaded, whatever its version.
_top_trace = getattr(jax.extend.core, "find_top_trace", None) or vars(jax.core)["find_top_trace"]


def is_staging() -> bool:
    """Whether we are inside `jit`, `scan` or the like, as opposed to eager `vmap` or `grad`."""
    if type(_top_trace(())).__name__ == "EvalTrace":
        return False  # the usual case, answered without starting a backend
    return isinstance(jax.lax.iota("int32", 1), jax.core.Tracer)


@functools.lru_cache(maxsize=512)
def _jitted(function: Callable[..., Any], result: str, on_cpu: bool, static: tuple[Any, ...]) -> Any:
    @functools.wraps(function)
    def call(*arrays: Array) -> Any:
        xp = Jax(jnp).using(result)
        xp.on_cpu = on_cpu
        return function(xp, *arrays, **dict(static))

    return jax.jit(call)


class Jax(Namespace):
    """New arrays are left uncommitted, so they follow the data; `distribute` places results."""

    cpu_tile = 2**17
    fuses = True
    most_panels = 4

    def __init__(self, module: Any, device: Device = None) -> None:
        super().__init__(module)
        if not (device is None or isinstance(device, jax.Device | jax.sharding.Sharding)):
            raise TypeError(f"device must be a jax.Device or a Sharding, got {device!r}")
        self.placement = device
        self.devices = [device] if isinstance(device, jax.Device) else list(getattr(device, "device_set", []))
        default = jax.config.jax_default_device  # type: ignore[attr-defined]
        platform = self.devices[0].platform if self.devices else getattr(default, "platform", default)
        self.on_cpu = (platform or jax.default_backend()) == "cpu"
        self.staging = is_staging()
        if self.on_cpu and not self.staging:
            self.kernel_target = "cpu"

    def using(self, result: str) -> "Jax":
        other = super().using(result)
        other.placement, other.devices, other.kernel_target = self.placement, self.devices, self.kernel_target
        return other

    def name(self, dtype: DType) -> str:
        return str(np.dtype(dtype)) if isinstance(dtype, type) else str(dtype)

    def default_float(self) -> str:
        return str(jax.dtypes.canonicalize_dtype(float))

    def supports(self, name: str) -> bool:
        return name in EPS and (name != "float64" or self.default_float() == name)

    def adopt(self, host: Array) -> Array:
        return jax.device_put(host, may_alias=True)

    def add_to(self, x: Array, span: slice, block: Array) -> Array:
        first = span.start or 0
        margins = [(first, x.shape[axis] - first - block.shape[axis]) for axis in (-2, -1)]
        return x + jnp.pad(block, [(0, 0)] * (block.ndim - 2) + margins)

    def gather(self, x: Array, indices: Array) -> Array:
        return x.at[..., indices].get(mode="promise_in_bounds")

    def matmul(self, a: Array, b: Array) -> Array:
        return jnp.matmul(a, b, precision="highest")

    def invert_upper(self, _by_products: Callable[..., Array], s: Array, diagonal: Array) -> Array:
        # This solver does not wait for the device, and saves seconds of compilation.
        identity = jnp.broadcast_to(self.eye(s.shape[-1]), s.shape)
        upper = jnp.where(identity == 1, 1 / diagonal[..., None], -s)
        return jax.lax.linalg.triangular_solve(upper, identity, left_side=True)

    def triangular_factor(self, x: Array) -> Array:
        return jnp.linalg.qr(x, mode="r")

    def run(self, function: Callable[..., Any], *arrays: Array, **static: Any) -> Any:
        return _jitted(function, self.result, self.on_cpu, tuple(static.items()))(*arrays)

    def fill(self, make: Callable[[Array], Array], offsets: Array, step: int, shape: Shape) -> Array:
        count = offsets.shape[0]
        if count <= step:
            return self.cast(make(offsets), self.result)
        steps = -(-count // step)
        step = -(-count // steps)

        def body(index: Array, out: Array) -> Array:
            # Both slices are clamped, so a ragged last step overlaps the one before.
            part = self.cast(make(jax.lax.dynamic_slice_in_dim(offsets, index * step, step)), self.result)
            return jax.lax.dynamic_update_slice_in_dim(out, part, index * step, 0)

        return jax.lax.fori_loop(0, steps, body, self.empty((count, *shape)))

    def distribute(self, make: Callable[..., Array], key: Any, size: Shape, shape: Shape) -> Array:
        if len(self.devices) > 1:
            return self._shard(make, key, size, shape)
        near = self.devices and not self.staging
        with jax.default_device(self.devices[0]) if near else contextlib.nullcontext():
            out = super().distribute(make, key, size, shape)
        return self.place(out)

    def place(self, x: Array) -> Array:
        return x if self.placement is None else jax.device_put(x, self.placement)

    def _shard(self, make: Callable[..., Array], key: Any, size: Shape, shape: Shape) -> Array:
        """Each device works out its own positions from its place in the mesh."""
        sharding, whole = self.placement, (*size, *shape)
        if not isinstance(sharding, jax.sharding.NamedSharding):
            raise TypeError(f"device must be a NamedSharding to span several devices, got {sharding!r}")
        try:
            local = sharding.shard_shape(whole)
        except (ValueError, IndexError, AssertionError) as error:
            raise ValueError(
                f"device must divide the result's shape {whole} evenly, got {sharding!r}"
            ) from error
        if math.prod(size) > 2**32:
            raise ValueError(f"size must be at most 2**32 matrices for each sharded call, got {size}")
        names = (*sharding.spec, *[None] * len(whole))

        def own_part(key: Array) -> Array:
            xp = Jax(jnp).using(self.result)
            xp.on_cpu = self.on_cpu
            corner = [
                jax.lax.axis_index(names[i]).astype("uint32") * np.uint32(local[i])
                if names[i]
                else np.uint32(0)
                for i in range(len(whole))
            ]
            offsets = jnp.zeros((), "uint32")
            for i, length in enumerate(size):
                offsets = (
                    offsets[..., None] * np.uint32(length) + corner[i] + jnp.arange(local[i], dtype="uint32")
                )
            part = make(xp, key, offsets.size, offsets.ravel()).reshape(*offsets.shape, *shape)
            return jax.lax.dynamic_slice(part, [np.uint32(0)] * len(size) + corner[len(size) :], local)

        mapped = jax.shard_map(
            own_part,
            mesh=sharding.mesh,
            in_specs=jax.sharding.PartitionSpec(),
            out_specs=sharding.spec,
            check_vma=False,
        )
        return jax.jit(mapped, out_shardings=sharding)(
            np.array(key, "uint32") if isinstance(key, tuple) else key
        )

    def capacity(self) -> float:
        if self.staging:
            return math.inf  # the graph may be meant for another machine, or never be stored whole
        if self.on_cpu:
            return super().capacity() * int(jax.process_count())
        device = next(
            (d for d in self.devices if d.process_index == jax.process_index()), jax.local_devices()[0]
        )
        return float((device.memory_stats() or {}).get("bytes_limit", math.inf)) * max(len(self.devices), 1)

    def concrete(self, x: Array) -> bool:
        return not (self.staging or isinstance(x, jax.core.Tracer))

    def differentiable(self, x: Array) -> bool:
        return isinstance(x, jax.core.Tracer)

    def constant(self, x: Array) -> Array:
        return jax.lax.stop_gradient(x)
