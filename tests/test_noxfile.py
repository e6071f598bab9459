"""`nox -s gpu` installs what the driver and the GPU can run."""

import os
import sys

import optional
import pytest

optional.require("nox")

import noxfile


@pytest.mark.skipif(sys.platform == "win32", reason="its stand-in for nvidia-smi is a shell script")
@pytest.mark.parametrize(
    ("driver", "gpus", "expected"),
    [
        ("13.0", "7.5", (13, "torch==2.13.0")),
        ("12.4", "8.0", (12, "torch==2.10.0")),
        ("13.0", "9.0 7.0", (12, "torch==2.10.0")),
        ("13.0", "6.0", (12, "torch==2.7.1")),
        ("11.8", "8.0", None),
    ],
)
def test_the_build_for_a_machine(tmp_path, monkeypatch, driver, gpus, expected):
    script = f'#!/bin/sh\nif [ "$1" ]; then printf "%s\\n" {gpus}; else echo "CUDA Version: {driver}"; fi\n'
    (tmp_path / "nvidia-smi").write_text(script)
    (tmp_path / "nvidia-smi").chmod(0o700)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    assert noxfile.cuda_build() == expected
