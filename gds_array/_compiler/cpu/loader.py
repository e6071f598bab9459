"""Loads kernels' machine code into this process: from the cache, or else from the code generator.

llvmlite is imported only inside functions. Our own modules that write kernels are all imported with the
package, so that an upgrade on disk cannot mix two releases in one kernel.
"""

import contextlib
import ctypes
import functools
import hashlib
import platform
import re
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from gds_array import _forks
from gds_array._backends.dtypes import ITEMSIZE
from gds_array._compiler.cpu import cache, codegen, threads
from gds_array._compiler.language import Emitter
from gds_array._errors import KernelUnavailable

R = TypeVar("R")

#: This release brought the pass manager that `codegen` uses.
_OLDEST_LLVMLITE = (0, 44)
#: A call through this releases the GIL. It has one argument, since ctypes is slow to convert each.
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)


class Loader:
    """LLVM, set up for this processor. One instance holds all the kernels of the process."""

    def __init__(self) -> None:
        import llvmlite
        from llvmlite import binding

        version = tuple(map(int, re.findall(r"\d+", llvmlite.__version__)[:2]))
        if version < _OLDEST_LLVMLITE:
            raise RuntimeError(f"llvmlite {llvmlite.__version__} is too old; install the extra `fast`")
        binding.check_jit_execution()
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        triple, processor, features = binding.get_process_triple(), binding.get_host_cpu_name(), ""
        with contextlib.suppress(RuntimeError):  # LLVM cannot ask every system, and then goes by the name.
            features = ",".join(sorted(binding.get_host_cpu_features().flatten().split(",")))
        self.register_bytes = 64 if "+avx512f" in features else 32
        #: Whether the processor converts float16 itself. LLVM would otherwise call functions that may be
        #: absent.
        self.has_float16 = "+f16c" in features or platform.machine().lower() in ("arm64", "aarch64")

        target = binding.Target.from_triple(triple)
        relocation = (
            "static" if target.name.startswith("x86") else "pic" if "ppc" in target.name else "default"
        )
        # A machine and its engine take about a megabyte, so all kernels share them.
        self._machine = target.create_target_machine(
            processor, features, 3, relocation, "jitdefault", jit=True
        )
        self._engine = binding.create_mcjit_compiler(
            binding.parse_assembly("", binding.create_context()), self._machine
        )
        self._binding = binding
        self._toolchain = llvmlite.__version__, binding.llvm_version_info, triple, processor, features
        self._kernels: dict[str, Any] = {}

    def kernel(self, emitter: Emitter[...], dtype: str, fixed: dict[str, Any]) -> Any:
        """Return the function that `codegen` describes, ready to call."""
        key = repr((emitter.__module__, emitter.__name__, dtype, fixed, self.register_bytes, self._toolchain))
        if key in self._kernels:  # Another thread loaded it while this one waited.
            return self._kernels[key]
        # LLVM ignores a refusal to make memory executable, and a process can forbid that at any time.
        self._binding.check_jit_execution()
        symbol = f"{emitter.__name__}_{hashlib.sha256(key.encode()).hexdigest()[:16]}"
        code = cache.read(key)
        if code is None:
            code = codegen.object_file(
                emitter, symbol, ITEMSIZE[dtype], self.register_bytes, fixed, self._machine
            )
            cache.write(key, code)
        with self._binding.ObjectFileRef.from_data(code) as file:
            self._engine.add_object_file(file)
        self._engine.finalize_object()
        address = self._engine.get_function_address(symbol)
        if not address:
            raise RuntimeError("LLVM could not link a kernel")
        self._kernels[key] = _SIGNATURE(address)
        return self._kernels[key]


_instance = functools.cache(Loader)


def _release_llvmlite() -> None:
    """Release llvmlite's lock if this thread still holds it, as after an exception at a bad moment."""
    lock = _forks.llvmlites_lock()
    while lock is not None and lock._is_owned():
        lock.release()


def using_llvm(action: Callable[[Loader], R]) -> R:
    """Return `action(loader)`, run by one thread at a time and out of the reach of signals.

    llvmlite is not safe against Ctrl-C or a timeout, which Python raises in the main thread alone. So that
    thread hands the work to another, and only waits. If the wait is interrupted, the work still finishes.
    A failure of the work itself is raised as `KernelUnavailable`.
    """
    outcome: list[Any] = []
    is_main = threading.current_thread() is threading.main_thread()
    is_forking = _forks.compiling._is_owned()  # A fork's hooks run with the locks held.

    def work() -> None:
        with _forks.compiling:
            try:
                if _forks.is_exiting and threading.current_thread() is not threading.main_thread():
                    raise RuntimeError("Python is exiting")
                with threads.rounding_to_nearest():
                    outcome.append(action(_instance()))
            except Exception as failure:  # noqa: BLE001 - Whatever is wrong, the portable path works.
                outcome.append(KernelUnavailable(failure))
            except BaseException as interrupt:  # noqa: BLE001 - The caller raises it.
                outcome.append(interrupt)
            finally:
                if not is_forking:
                    _release_llvmlite()

    if is_main and not (is_forking or _forks.is_exiting or sys.is_finalizing()):
        worker = threading.Thread(target=work, name="gds_array compiler", daemon=False)
        with contextlib.suppress(RuntimeError):  # The system has no more threads, or Python is exiting.
            worker.start()
        if worker.ident is not None:
            worker.join()
    if not outcome:
        work()
    if isinstance(outcome[0], BaseException):
        raise outcome.pop()
    return outcome[0]  # type: ignore[no-any-return]
