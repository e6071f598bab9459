"""Every example in the docstrings, the README and the manual runs."""

import doctest
import importlib
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import optional
import pytest
from optional import jax, torch

import gds_array as gds

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {
    f"{name}.{member}": getattr(module, member)
    for name in ("gds_array", "gds_array.linalg", "gds_array.nn.torch", "gds_array.nn.jax")
    if all(map(optional.is_installed, name.split(".")[2:]))
    for module in [importlib.import_module(name)]
    for member in module.__all__
    if callable(getattr(module, member))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_has_an_example_that_runs(name):
    names = {"gds": gds, "np": np, "torch": torch, "jax": jax}
    failed, tried = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    )
    assert (failed, tried > 0) == (0, True)
    assert f"::: {name}\n" in (ROOT / "docs" / "reference.md").read_text("utf-8")


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_on_a_page_runs(page, tmp_path, monkeypatch):
    code = "\n".join(blocks(page, "python"))
    optional.require(*(name for name in optional.NAMES if re.search(rf"(import |from |to_){name}\b", code)))
    monkeypatch.chdir(tmp_path)
    exec(compile(code, str(page), "exec"), {"__name__": "__main__"})


def test_the_readme_shows_what_it_prints(capsys):
    code = blocks(ROOT / "README.md", "python")[0]
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^print.*# (.*)", code, re.MULTILINE)


def test_the_citation_names_this_version():
    assert f"\nversion: {gds.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_command_lines_run_and_name_things_that_exist(tmp_path):
    text = "".join(block for page in PAGES for block in blocks(page, "sh"))
    commands = set(re.findall(r"-m gds_array ([^#\n]*)", text))
    assert commands
    for command in commands:
        optional.require(*re.findall(r"--backend (torch|jax)", command))
        subprocess.run([sys.executable, "-m", "gds_array", *shlex.split(command)], cwd=tmp_path, check=True)
    for session in re.findall(r"nox -s (\w+)", text):
        assert f"def {session}(" in (ROOT / "noxfile.py").read_text()
    assert all((ROOT / path).exists() for path in re.findall(r"examples/\w+\.py", text))
