"""What the host offers this process, within the limits of any container or job that it runs in."""

import contextlib
import ctypes
import functools
import math
import mmap
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# These three are in bytes.
CACHE_LINE = 64
_ADDRESS_SPACE = 2.0**46  # It stands for the memory where nothing else is known.
_HUGE_ARRAY = 2**22  # It is two huge pages.
_WORD = ctypes.sizeof(ctypes.c_size_t)
#: Item `id(x) // _WORD` of this is the first field after the header of the object x.
_FIRST_FIELDS = ctypes.cast(object.__basicsize__, ctypes.POINTER(ctypes.c_size_t))
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUP_ROOT = Path("/sys/fs/cgroup")


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folder of this process's control group and of each above it, since all their limits bind."""
    lines = ["0::/", f"0:{controller}:/"]  # A container may see only its own group, as the root.
    with contextlib.suppress(OSError):
        lines += _OWN_GROUPS.read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines if line.count(":") >= 2):
        # Version 2 has one tree, and names no controller. Version 1 has a tree for each.
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):
                yield _GROUP_ROOT / (controller if controllers else "") / group


def _numbers(*files: Path) -> list[int]:
    """Return the integers in some files, or an empty list if one is missing or says "max"."""
    try:
        return [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []


class _WindowsMemory(ctypes.Structure):
    """The MEMORYSTATUSEX structure of Windows."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("other_sizes", ctypes.c_uint64 * 6),
    )


def _physical_memory() -> float:
    if sys.platform == "win32":
        status = _WindowsMemory(length=ctypes.sizeof(_WindowsMemory))
        succeeded = ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.pointer(status))
        return status.total_physical if succeeded else _ADDRESS_SPACE
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return _ADDRESS_SPACE


@functools.cache
def memory() -> float:
    """Return the bytes of physical memory, or a control group's limit if that is lower."""
    limits = [_ADDRESS_SPACE, _physical_memory()]
    for group in _groups("memory"):
        limits += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    return min(limit for limit in limits if limit > 0)


@functools.cache
def _core_quota() -> float:
    """Return how many cores' worth of time the control groups allow, rounded up."""
    quotas = [math.inf]
    for group in _groups("cpu"):
        version_1 = group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"
        times = _numbers(group / "cpu.max") or _numbers(*version_1)
        if len(times) == 2 and min(times) > 0:
            quotas.append(math.ceil(times[0] / times[1]))
    return min(quotas)


def cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(min(usable, _core_quota()))


@functools.cache
def _advise() -> Any:
    advise = ctypes.CDLL(None).madvise
    advise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    return advise


def ask_for_huge_pages(address: int, size: int) -> None:
    """Ask for huge pages for a large new array, as NumPy does. Linux maps them several times faster."""
    if size >= _HUGE_ARRAY and hasattr(mmap, "MADV_HUGEPAGE"):
        skipped = -address % mmap.PAGESIZE
        _advise()(address + skipped, size - skipped, mmap.MADV_HUGEPAGE)


def address(array: Any) -> int:
    """Return the address of a NumPy array's first entry.

    It is the field that follows the object's header, as `PyArray_DATA` reads it. `array.ctypes` is slower.
    """
    return _FIRST_FIELDS[id(array) // _WORD]  # type: ignore[no-any-return]
