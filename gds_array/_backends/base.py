"""The class that every backend extends. By itself it serves any standard library."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, Self

import array_api_extra as xpx

from gds_array._backends.execution import Execution, Mode
from gds_array._backends.operations import EPS
from gds_array._typing import Array, Device, DType, Key


def describe_source(rng: Any) -> str:
    return "None" if rng is None else f"a {type(rng).__name__}"


@functools.lru_cache(maxsize=512)
def _remembered(backend: "Backend", function: Callable[..., Any], *arguments: Any) -> Any:
    with backend.lasting():
        return function(backend, *arguments)


class Backend(Execution):
    """A library, bound to a device and to the dtype of the results.

    Instances never change and are shared between calls, so finding one is a look-up.
    `_core` sees only their `Operations`.
    """

    #: Whether a fresh key can be drawn, and a list converted, inside the graph being traced.
    traces_host_code = False
    #: Whether its `rng` objects advance when a key is taken.
    has_stateful_generators = True
    #: What to add to the refusal of a dtype that `supports` denies.
    dtype_hint = ""

    def __init__(self, xp: Any, placement: Device, mode: Mode = "eager", result: str = "float64") -> None:
        self.xp, self.placement, self.mode = xp, placement, mode
        self.device = placement
        self.library: str = xp.__name__.removeprefix("array_api_compat.").split(".")[0]
        self.on_cpu = self.library in ("numpy", "array_api_strict")
        #: The name of the results' dtype. Half precision is computed in float32.
        self.result = result
        self.working = "float64" if result == "float64" else "float32"
        self.dtype, self.eps = self.dtype_named(self.working), EPS[self.working]
        self.ends_in_half = result != self.working
        self._siblings: dict[str, Self] = {}

    # Finding an instance.

    @classmethod
    def on(cls, device: Device, module: Any = None) -> Self:
        """The backend for a user's `device` and `xp` arguments."""
        return cls(module, device)

    @classmethod
    def of(cls, arrays: dict[str, Array]) -> Self:
        """The backend for these arguments, all of this library."""
        (first, array), *others = arrays.items()
        for name, other in others:
            if other.device != array.device:
                raise ValueError(
                    f"{name} must be on the same device as {first}, {array.device}, got {other.device}"
                )
        return cls.on(array.device, array.__array_namespace__() if cls is Backend else None)

    @classmethod
    @functools.lru_cache(maxsize=256)
    def shared(cls, xp: Any, placement: Device, mode: Mode = "eager") -> Self:
        return cls(xp, placement, mode)

    def using(self, result: str) -> Self:
        """This backend for results of the named dtype."""
        if result == self.result:
            return self
        if result not in self._siblings:
            self._siblings[result] = self.__class__(self.xp, self.placement, self.mode, result)
        return self._siblings[result]

    def for_steps(self) -> Self:
        """This backend for results in the working dtype, which are steps toward one in its own."""
        if not self.ends_in_half:
            return self
        if "steps" not in self._siblings:
            steps = self.__class__(self.xp, self.placement, self.mode, self.working)
            steps.ends_in_half, self._siblings["steps"] = True, steps
        return self._siblings["steps"]

    def remembered(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return _remembered(self, function, *arguments) if self.remembers else function(self, *arguments)

    def lasting(self) -> contextlib.AbstractContextManager[Any]:
        """The context in which to make arrays that later calls share."""
        return contextlib.nullcontext()

    def widest(self) -> Self:
        return self.using("float64" if self.supports("float64") else "float32")

    @classmethod
    def parse_device(cls, text: str | None, _dtype: str | None) -> Device:
        """The device that a command line names, made ready for that dtype."""
        return text or "cpu"

    # Dtypes.

    def dtype_name(self, dtype: DType) -> str:
        return str(dtype).split(".")[-1]

    def default_float(self) -> str:
        return self.dtype_name(xpx.default_dtype(self.xp, device=self.device))

    def integer_bits(self) -> int:
        """The width of the widest integer dtype."""
        return 64

    def supports(self, name: str) -> bool:
        return name in self.xp.__array_namespace_info__().dtypes(device=self.device)

    # The library's own sources of randomness, as listed in the registry.

    @classmethod
    def key_from(cls, rng: Any, consumer: "Backend") -> Key:
        """The key for a draw on `consumer`. A stateful generator advances."""
        raise NotImplementedError

    @classmethod
    def device_of(cls, _rng: Any) -> Device:
        """The device that a generator is tied to, if any."""
        return None

    @classmethod
    def refuse_replay(cls, _rng: Any, _key: Key) -> None:
        """Raise if this library is replaying code in a way that spoils a fresh key, whoever drew it."""
