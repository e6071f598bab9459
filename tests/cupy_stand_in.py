"""Takes CuPy's place where there is no GPU. It computes with NumPy, and is as strict as CuPy's source.

- It has only the names that the installed CuPy has, and each call must fit that one's signature.
- Nothing converts between host and device by itself, and a list is not an array.
- Results are arrays, never scalars, and several come as a plain tuple. Solvers give NaN and do not raise.
- Operands must be on the current device. There are two.
- While a stream is captured, nothing may wait for the device or call cuBLAS, cuSOLVER or cuFFT's planner.

It says that it is built for ROCm, so that no CUDA kernel is tried unless a test brings a driver.
"""

import contextlib
import functools
import inspect
import operator
import sys
import threading
from types import ModuleType, SimpleNamespace

import cupy as real
import cupyx.scipy.sparse  # noqa: F401 - Dask looks for it, and it could not load afterwards
import numpy as np

_TAKE_HOST_DATA = {"array", "asarray", "asanyarray"}
_TAKE_NO_ARRAY = {"arange", "empty", "eye", "full", "identity", "linspace", "ones", "zeros"}
_TAKE_A_SEQUENCE = {"concatenate", "stack", "hstack", "vstack"}
_CUBLAS = {"matmul", "dot", "tensordot", "einsum"}


class _Thread(threading.local):
    def __init__(self):
        self.devices, self.streams = [0], {}


_thread = _Thread()


class Device:
    __hash__ = None

    def __init__(self, device=None):
        self.id = _thread.devices[-1] if device is None else int(device)
        self.mem_info = 2**33, 2**34

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and other.id == self.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def __enter__(self):
        if self.id not in (0, 1):
            raise RuntimeError("cudaErrorInvalidDevice: invalid device ordinal")
        _thread.devices.append(self.id)
        return self

    def __exit__(self, *_):
        _thread.devices.pop()

    def synchronize(self):
        _wait()


class Stream:
    def __init__(self, null=False, non_blocking=False):  # noqa: ARG002
        self.ptr, self._captures = 0 if null else id(self), False

    def use(self):
        _thread.streams[_thread.devices[-1]] = self
        return self

    def __enter__(self):
        self._before = get_current_stream()
        return self.use()

    def __exit__(self, *_):
        self._before.use()

    def begin_capture(self):
        self._captures = True

    def end_capture(self):
        self._captures = False

    def is_capturing(self):
        return self._captures


Stream.null = Stream(null=True)


def get_current_stream(device_id=-1):
    return _thread.streams.get(_thread.devices[-1] if device_id == -1 else device_id, Stream.null)


def _wait():
    if get_current_stream().is_capturing():
        raise RuntimeError(
            "cudaErrorStreamCaptureUnsupported: operation not permitted when stream is capturing"
        )


def _in(value, computes=True):
    if isinstance(value, ndarray):
        if computes and value.device != Device():
            raise ValueError(f"the array is on {value.device}, and the current device is {Device()}")
        return value._values
    if isinstance(value, np.ndarray):
        raise TypeError(f"Unsupported type {type(value)}")
    return type(value)(_in(item, computes) for item in value) if type(value) in (tuple, list) else value


def _out(value, device=None):
    if isinstance(value, np.ndarray | np.generic):
        return ndarray(np.asarray(value), device or Device())
    if isinstance(value, tuple | list):
        return (list if type(value) is list else tuple)(_out(item, device) for item in value)
    return value


def _quietly(function, *arguments, **options):
    with np.errstate(all="ignore"):
        return function(*arguments, **options)


def _operand(value):
    if not isinstance(value, ndarray | np.generic | int | float | complex):
        raise TypeError(f"Unsupported type {type(value)}")
    return _in(value)


def _require_no_capture(name):
    if get_current_stream().is_capturing():
        raise NotImplementedError(f"calling {name} API during stream capture is currently unsupported")


class ndarray:
    __module__, __array_ufunc__, __hash__ = "cupy", None, None
    _VIEWS = frozenset(
        ("T", "mT", "real", "imag", "reshape", "transpose", "swapaxes", "squeeze", "view", "diagonal")
    )

    def __init__(self, values, device):
        self._values, self.device = values, device

    @property
    def data(self):
        return SimpleNamespace(ptr=self._values.ctypes.data)

    def __getattr__(self, name):
        if name.startswith("_") or not hasattr(real.ndarray, name):
            raise AttributeError(f"'ndarray' object has no attribute {name!r}")
        found, computes = getattr(self._values, name), name not in self._VIEWS
        if not callable(found):
            return _out(found, self.device)

        def method(*arguments, **options):
            _in(self, computes)
            return _out(_quietly(found, *_in(arguments), **options), self.device)

        return method

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def get(self):
        _wait()
        return self._values.copy()

    def tolist(self):
        return self.get().tolist()

    def item(self):
        return self.get().item()

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index):
        return _out(self._values[_in(index)], self.device)

    def __setitem__(self, index, value):
        _in(self)[_in(index)] = _operand(value)


def _add_operators():
    def binary(function, swap=False):
        def method(self, other):
            if function is operator.matmul:
                _require_no_capture("cuBLAS")
            result = _quietly(function, *(_in(self), _operand(other))[:: -1 if swap else 1])
            return self if result is self._values else _out(result)

        return method

    for name in "add sub mul truediv floordiv mod pow matmul and or xor lshift rshift".split():  # noqa: SIM905
        function = getattr(operator, f"__{name}__")
        setattr(ndarray, f"__{name}__", binary(function))
        setattr(ndarray, f"__r{name}__", binary(function, swap=True))
        setattr(ndarray, f"__i{name}__", binary(getattr(operator, f"__i{name}__")))
    for name in ("lt", "le", "eq", "ne", "ge", "gt"):
        setattr(ndarray, f"__{name}__", binary(getattr(operator, name)))
    for name in ("neg", "pos", "abs", "invert"):
        setattr(ndarray, f"__{name}__", lambda self, name=name: _out(getattr(operator, name)(_in(self))))
    for kind in (bool, int, float, complex):
        setattr(ndarray, f"__{kind.__name__}__", lambda self, kind=kind: kind(self.get()))


def _solved(function, x, *arguments, **options):
    """cuSOLVER reports a failure in a status that CuPy does not read."""
    if x.dtype.kind == "f" and x.dtype.itemsize < 4:
        raise TypeError("float16 is unsupported in linalg")
    try:
        return function(x, *arguments, **options)
    except np.linalg.LinAlgError:
        if x.ndim < 2 or function not in (np.linalg.inv, np.linalg.cholesky):
            raise
        return np.stack([_solved(function, part) for part in x]) if x.ndim > 2 else x * np.nan


def _function(theirs, ours, name, family):
    @functools.cache
    def signature():
        with contextlib.suppress(ValueError):  # some that are compiled have none
            return inspect.signature(theirs)

    def call(*arguments, **options):
        if isinstance(theirs, real.ufunc):
            if len(arguments) != theirs.nin or set(options) - {"out", "dtype", "casting"}:
                raise TypeError(f"Wrong arguments for {name}")
            return _out(_quietly(ours, *map(_operand, arguments), **options))
        if signature():
            signature().bind(*arguments, **options)
        if name in _TAKE_HOST_DATA:
            if isinstance(arguments[0], ndarray):
                is_here = name != "array" and arguments[0].device == Device()
                found = (ours if is_here else np.array)(arguments[0]._values, *arguments[1:], **options)
                return arguments[0] if found is arguments[0]._values else _out(found)
            found = np.array(*arguments, **options)
            if found.dtype.kind not in "biufc":
                raise ValueError(f"Unsupported dtype {found.dtype}")
            return _out(found)
        firsts = arguments[0] if name in _TAKE_A_SEQUENCE else () if name in _TAKE_NO_ARRAY else arguments[:1]
        if not all(isinstance(x, ndarray) for x in firsts):
            raise TypeError(f"{name} takes cupy.ndarray, got {[type(x) for x in firsts]}")
        if name in _CUBLAS or family != "cupy":
            _require_no_capture("cuBLAS" if family == "cupy" else family)
        function = functools.partial(_solved, ours) if family == "cuSOLVER" else ours
        return _out(
            _quietly(function, *_in(arguments), **{key: _in(value) for key, value in options.items()})
        )

    call.__name__, call.__doc__ = name, theirs.__doc__
    return call


def _module(theirs, ours, family):
    module = ModuleType(theirs.__name__, theirs.__doc__)
    module.__spec__, module.__path__ = theirs.__spec__, theirs.__path__
    for name, value in vars(theirs).items():
        if name.startswith("_") or inspect.ismodule(value):
            continue
        computes = callable(value) and not isinstance(value, type) and getattr(ours, name, value) is not value
        is_about_types = name in ("can_cast", "result_type", "common_type", "min_scalar_type", "isscalar")
        is_wrapped = computes and not is_about_types
        setattr(module, name, _function(value, getattr(ours, name), name, family) if is_wrapped else value)
    return module


class BitGenerator:
    def __init__(self, seed=None):
        self._source = np.random.default_rng(seed)


class Generator:
    def __init__(self, bit_generator):
        self.bit_generator = bit_generator

    def integers(self, low, high=None, size=None, dtype=np.int64, endpoint=False):
        return _out(self.bit_generator._source.integers(low, high, size, dtype, endpoint))

    def standard_normal(self, size=None, dtype=np.float64):
        return _out(self.bit_generator._source.standard_normal(size, dtype))


class RandomState:
    def __init__(self, seed=None):
        self._source = np.random.default_rng(seed)

    def randint(self, low, high=None, size=None, dtype=int):
        return _out(self._source.integers(low, high, size, dtype))


def install():
    """Before the compatibility layer is imported, which then wraps this as it would wrap CuPy."""
    assert "array_api_compat.cupy" not in sys.modules
    _add_operators()
    cupy = _module(real, np, "cupy")
    cupy.ndarray, cupy.__version__, cupy.is_a_stand_in = ndarray, real.__version__, True
    cupy.linalg, cupy.fft = _module(real.linalg, np.linalg, "cuSOLVER"), _module(real.fft, np.fft, "cuFFT")
    cupy.cuda, cupy.random = ModuleType("cupy.cuda"), ModuleType("cupy.random")
    runtime = SimpleNamespace(getDeviceCount=lambda: 2, is_hip=True)
    vars(cupy.cuda).update(
        Device=Device, Stream=Stream, get_current_stream=get_current_stream, runtime=runtime
    )
    vars(cupy.random).update(
        BitGenerator=BitGenerator, XORWOW=BitGenerator, Generator=Generator, RandomState=RandomState
    )
    cupy.random.default_rng = lambda seed=None: Generator(BitGenerator(seed))
    for module in (cupy, cupy.linalg, cupy.fft, cupy.cuda, cupy.random):
        sys.modules[module.__name__] = module
