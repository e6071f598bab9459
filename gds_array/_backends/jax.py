"""JAX."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, Concatenate, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from gds_array._backends.base import Backend, Mode, P, R, describe_source
from gds_array._backends.jax_private import HAS_OPERATOR, Tracer, is_untransformed
from gds_array._backends.numpy import HOST
from gds_array._backends.operations import EPS
from gds_array._typing import Array, Device, DType, Key, Seed


def current_mode() -> Mode:
    """Traced inside `jit`, `scan` and the like; eager under a bare `vmap` or `grad`."""
    if is_untransformed():
        return "eager"  # the usual case, answered without starting a backend
    return "traced" if isinstance(jax.lax.iota("int32", 1), Tracer) else "eager"


class Placement(NamedTuple):
    #: The device or sharding that results are committed to. With None they follow the data.
    target: Device
    platform: str
    explicit_mesh: Any = None
    #: Whether the arguments lie on several devices.
    is_spread: bool = False


@functools.lru_cache(maxsize=512)
def _jitted(function: Callable[..., Any], platform: str, result: str, static: tuple[Any, ...]) -> Any:
    backend = Jax(jnp, Placement(None, platform), "traced", result)

    @functools.wraps(function)
    def call(*arrays: Array) -> Any:
        return function(backend, *arrays, **dict(static))

    return jax.jit(call)


def _key_words(key: Array) -> Array:
    """The two words of a typed or raw key."""
    data = jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key
    if data.dtype != np.uint32 or data.shape not in ((2,), (4,)):
        raise TypeError(
            f"rng must be a single JAX key (use jax.vmap over several), got {key.dtype} of shape {key.shape}"
        )
    if data.shape == (2,):
        return data
    # The rbg generators' keys have four words, which are hashed into two.
    folded = jax.random.fold_in(jax.random.wrap_key_data(data[:2], impl="threefry2x32"), data[2])
    return jax.random.bits(folded, (2,), "uint32") ^ data[3]


class Jax(Backend):
    """New arrays are left uncommitted, so that they follow the data."""

    compiles = True
    solves_triangles = True
    has_stateful_generators = False
    dtype_hint = "; set jax_enable_x64"

    def __init__(self, xp: Any, placement: Placement, mode: Mode = "eager", result: str = "float64") -> None:
        super().__init__(xp, placement, mode, result)
        self.device, self.explicit_mesh = None, placement.explicit_mesh
        target = placement.target
        self.devices = [target] if isinstance(target, jax.Device) else list(getattr(target, "device_set", []))
        self.sharded = len(self.devices) > 1
        self.on_cpu = placement.platform == "cpu"
        self.kernel_device = "cpu" if self.on_cpu else None

    @classmethod
    def on(cls, device: Device, _module: Any = None) -> Self:
        if isinstance(device, jax.sharding.Sharding):
            platform = next(iter(device.device_set)).platform  # type: ignore[attr-defined]
        elif isinstance(device, jax.Device):
            platform = device.platform
        elif device is None:
            default = jax.config.jax_default_device  # type: ignore[attr-defined]
            platform = getattr(default, "platform", default) or jax.default_backend()
        else:
            raise TypeError(f"device must be a jax.Device or a Sharding, got {device!r}")
        return cls.shared(jnp, Placement(device, platform), current_mode())

    @classmethod
    def of(cls, arrays: dict[str, Array]) -> Self:
        backend = cls.on(None)
        for array in arrays.values():
            if not isinstance(array, Tracer) and array.committed:
                device, *others = array.devices()
                target = None if others or backend.mode == "traced" else device
                placement = Placement(target, device.platform, None, bool(others))
                backend = cls.shared(jnp, placement, backend.mode)
                break
        for array in arrays.values():
            mesh = jax.typeof(array).sharding.mesh
            if mesh.explicit_axes:
                mesh = mesh if isinstance(array, Tracer) else array.sharding.mesh
                return cls.shared(jnp, Placement(None, backend.placement.platform, mesh), backend.mode)
        return backend

    @classmethod
    def parse_device(cls, text: str | None, dtype: str | None) -> Device:
        if dtype == "float64":
            jax.config.update("jax_enable_x64", True)
        kind, _, number = (text or "").partition(":")
        return jax.devices(kind or None)[int(number or 0)]

    # Randomness.

    @classmethod
    def key_from(cls, rng: Array, consumer: Backend) -> Key:
        with contextlib.nullcontext() if isinstance(rng, Tracer) else jax.ensure_compile_time_eval():
            words = _key_words(rng)  # a key that a jitted function closes over is then a constant seed
        if isinstance(words, Tracer):
            if not isinstance(consumer, Jax):
                raise TypeError(
                    f"rng must be concrete for a result in {consumer.library}, got a traced JAX key"
                )
            return words  # type: ignore[no-any-return]
        # Reading it would wait for the device. But one that is committed elsewhere could not join the data.
        if isinstance(consumer, Jax) and not consumer.on_cpu and consumer.mode == "eager":
            is_bound = consumer.devices or consumer.placement.is_spread
            if not (words.committed and is_bound) or words.devices() == set(consumer.devices):
                return words  # type: ignore[no-any-return]
        high, low = words.tolist()
        return Seed(high << 32 | low)

    @classmethod
    def device_of(cls, rng: Array) -> Device:
        if isinstance(rng, Tracer) or not rng.committed or len(rng.devices()) > 1:
            return None
        return rng.device

    @classmethod
    def refuse_replay(cls, rng: Any, _key: int) -> None:
        if current_mode() == "traced":
            raise TypeError(
                f"rng must be a JAX key or an integer under jax.jit, got {describe_source(rng)}, "
                "which would repeat one draw on every call; pass a key as an argument"
            )

    # Dtypes and operations.

    def dtype_name(self, dtype: DType) -> str:
        return HOST.dtype_name(dtype) if isinstance(dtype, np.dtype) else str(dtype)

    def default_float(self) -> str:
        return "float64" if jax.config.jax_enable_x64 else "float32"  # type: ignore[attr-defined]

    def integer_bits(self) -> int:
        return 64 if self.supports("float64") else 32

    def supports(self, name: str) -> bool:
        return name in EPS and (name != "float64" or self.default_float() == name)

    def cast(self, x: Array, name: str | None = None) -> Array:
        name = name or self.working
        return x if x.dtype == name and not x.weak_type else x.astype(name)

    def known(self, number: Any) -> int | None:
        return None if jax.export.is_symbolic_dim(number) else int(number)

    def stop_gradient(self, x: Array) -> Array:
        return jax.lax.stop_gradient(x) if isinstance(x, Tracer) else x

    def matmul(self, a: Array, b: Array) -> Array:
        return jnp.matmul(a, b, precision="highest")

    def add_to(self, x: Array, span: slice, block: Array) -> Array:
        first = span.start or 0
        margins = [(first, x.shape[axis] - first - block.shape[axis]) for axis in (-2, -1)]
        return x + jnp.pad(block, [(0, 0)] * (block.ndim - 2) + margins)

    def gather(self, x: Array, indices: Array) -> Array:
        return x.at[..., indices].get(mode="promise_in_bounds")

    def triangular_factor(self, x: Array) -> Array:
        return self.solved(lambda part: jnp.linalg.qr(part, mode="r"), x)

    def solve_upper(self, upper: Array, b: Array) -> Array:
        # This solver does not wait for the device, and saves seconds of compilation.
        return jax.lax.linalg.triangular_solve(upper, b, left_side=True)

    # Execution.

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        # The portable code relies on the standard's broadcasting and promotion.
        stack, config = contextlib.ExitStack(), jax.config
        if config.jax_numpy_rank_promotion != "allow":  # type: ignore[attr-defined]
            stack.enter_context(jax.numpy_rank_promotion("allow"))
        if config.jax_numpy_dtype_promotion != "standard":  # type: ignore[attr-defined]
            stack.enter_context(jax.numpy_dtype_promotion("standard"))
        if self.mode == "eager" and len(self.devices) == 1:
            stack.enter_context(jax.default_device(self.devices[0]))
        return stack

    def run(self, function: Callable[Concatenate[Backend, P], R], *arrays: P.args, **static: P.kwargs) -> R:
        options = tuple(static.items())
        jitted: Callable[..., R] = _jitted(function, self.placement.platform, self.result, options)
        for array in arrays:
            # `entry` makes the arguments' axes Auto, but a key may be mapped over an Explicit one too.
            if isinstance(array, Tracer) and (mesh := jax.typeof(array).sharding.mesh).explicit_axes:
                whole = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
                jitted = jax.sharding.auto_axes(jitted, axes=mesh.explicit_axes, out_sharding=whole)
                break
        return jitted(*arrays)

    def map_slices(
        self, function: Callable[[Array], tuple[Array, ...]], x: Array, step: int, axis: int = 0
    ) -> tuple[Array, ...]:
        length = self.known(x.shape[axis])
        if length is None or length <= step:
            return function(x)
        tiles = -(-length // step)
        step = -(-length // tiles)
        traced_once = jax.jit(function)

        def parts(index: Array) -> Any:
            # Slices are clamped, so a ragged last tile overlaps the one before.
            return traced_once(jax.lax.dynamic_slice_in_dim(x, index * step, step, axis))

        def body(index: Array, wholes: tuple[Array, ...]) -> tuple[Array, ...]:
            return tuple(
                jax.lax.dynamic_update_slice_in_dim(whole, part, index * step, axis)
                for whole, part in zip(wholes, parts(index), strict=True)
            )

        wholes = []
        for part in parts(0):  # only for their types, which under `shard_map` say over which axes they vary
            shape = list(part.shape)
            shape[axis] = length
            wholes.append(jax.lax.full_like(part, 0, shape=shape))
        return jax.lax.fori_loop(0, tiles, body, tuple(wholes))  # type: ignore[no-any-return]

    def takes_operator(self, *reads: Any) -> bool:
        if any(jax.export.is_symbolic_dim(x) for x in reads):
            return False
        # On a mesh, a primitive would need rules for the types of sharded arrays.
        meshes = [jax.typeof(x).sharding.mesh for x in reads if not isinstance(x, int)]
        return HAS_OPERATOR and all(mesh.empty for mesh in (jax.sharding.get_abstract_mesh(), *meshes))

    def traced_position(self, start: Any) -> Array:
        if not isinstance(start, Tracer):
            return None
        if start.shape != () or not jnp.issubdtype(start.dtype, jnp.integer):
            raise TypeError(f"start must be an integer, got {start.dtype} of shape {start.shape}")
        high = start >> 32 if start.dtype.itemsize == 8 else jnp.zeros_like(start)
        return jnp.stack([high, start]).astype("uint32")

    def is_readable(self, x: Array) -> bool:
        return self.mode == "eager" and not isinstance(x, Tracer)

    def needs_derivative(self, x: Array) -> bool:
        return isinstance(x, Tracer)

    def is_plain(self, x: Array) -> bool:
        return not isinstance(x, Tracer) and len(x.sharding.device_set) == 1 and x.is_fully_addressable

    # On a CPU, NumPy reads an array in place in less time than JAX takes to start an operation.

    def total_is_finite(self, x: Array) -> bool:
        if self.on_cpu and self.is_plain(x):
            with HOST.scope():
                return HOST.total_is_finite(np.asarray(x))
        return super().total_is_finite(x)

    def all_true(self, flags: Array) -> bool:
        if self.on_cpu and self.is_plain(flags):
            return HOST.all_true(np.asarray(flags))
        return super().all_true(flags)

    def capacity(self) -> float:
        if self.on_cpu:
            return super().capacity() * int(jax.process_count())
        local = [device for device in self.devices if device.process_index == jax.process_index()]
        statistics = (local or jax.local_devices())[0].memory_stats() or {}
        return float(statistics.get("bytes_limit", math.inf)) * max(len(self.devices), 1)

    def place(self, x: Array) -> Array:
        target = self.placement.target
        if target is None or (self.is_readable(x) and x.committed and x.device == target):
            return x
        return jax.device_put(x, target)

    def from_numpy(self, array: Array) -> Array:
        return jax.device_put(array, self.devices[0] if self.devices else None, may_alias=True)

    def from_buffer(self, buffer: Array) -> Array:
        return self.from_numpy(buffer)
