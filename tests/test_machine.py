"""The limits of containers, batch jobs and Windows, from stand-ins for what those systems report."""

import ctypes
import os
import sys
from types import SimpleNamespace

import pytest

import gds_array as gds
from gds_array._backends import machine


@pytest.fixture
def groups(tmp_path, monkeypatch):
    def lay_out(own, files):
        for name, text in {"own": own, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")
        machine.memory.cache_clear()
        machine._core_quota.cache_clear()

    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "_GROUP_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    yield lay_out
    lay_out("", {})


VERSION_1 = "5:memory:/slurm/job/step\n3:cpu,cpuacct:/slurm/job/step"


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/", {"memory.max": "100000000", "cpu.max": "250000 100000"}),
        ("0::/not/mounted", {"memory.max": "100000000", "cpu.max": "300000 100000"}),
        (
            "0::/slice/job/step",
            {
                "slice/memory.max": "900000000",
                "slice/job/memory.max": "100000000",
                "slice/job/step/memory.max": "max",
                "slice/cpu.max": "150000 50000",
                "slice/job/step/cpu.max": "max 100000",
            },
        ),
        (
            VERSION_1,
            {
                "memory/memory.limit_in_bytes": "9223372036854771712",
                "memory/slurm/job/memory.limit_in_bytes": "100000000",
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
                "cpu/slurm/job/cpu.cfs_quota_us": "300000",
                "cpu/slurm/job/cpu.cfs_period_us": "100000",
            },
        ),
    ],
    ids=["container", "host's path", "nested", "version 1"],
)
def test_finds_the_tightest_control_group(groups, own, files):
    groups(own, files)
    assert machine.cores() == 3
    with pytest.raises(MemoryError, match=r"device has 0\.1 GB"):
        gds.random_orthogonal(4, 10**6)


def test_asks_windows_for_its_memory(groups, monkeypatch):
    def fill(status):
        words = ctypes.cast(status, ctypes.POINTER(ctypes.c_uint64))
        words[1] = 123_000_000
        return words[0] == 64  # the structure's length, as Windows demands

    groups("", {})
    windows = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    monkeypatch.setattr(sys, "platform", "win32")
    assert (machine.memory(), machine.cores()) == (123_000_000, 64)
