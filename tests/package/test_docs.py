"""The examples in the manual and the docstrings run, and the links lead somewhere."""

import doctest
import inspect
import math
import re
import shlex
import shutil
from pathlib import Path

import jax
import nbclient
import nbformat
import numpy as np
import pytest
import typer

import follijax as fj
from follijax.cli import app

ROOT = Path(__file__).parents[2]
PAGES = {page.name: page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
PUBLIC = [name for name in fj.__all__ if name != "__version__"]
EXAMPLES = re.compile(r"```(python|sh)\n(.*?)```", re.DOTALL)


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if EXAMPLES.search(text(page))])
@pytest.mark.slow
def test_examples_run(page, cli, tmp_path, monkeypatch, request):
    if any("cow419-wave2" in code for _, code in EXAMPLES.findall(text(page))):
        request.getfixturevalue("cow419")
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "tests/inputs/wide.csv", "scans.csv")
    namespace = {"__name__": __name__}
    for language, code in EXAMPLES.findall(text(page)):
        if language == "python":
            exec(compile(code, page, "exec"), namespace)
        for command in (
            re.findall(r"(?:^|&& )follijax (.*)", code, re.MULTILINE) if language == "sh" else ()
        ):
            status, _, errors = cli(*shlex.split(command))
            assert status == 0, errors


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r'(?:\]\(|src=")(?!https)([^)"#]+)#?([^)"]*)', text(page)):
        path = PAGES[page].parent / target
        assert path.exists(), target
        headings = (
            re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            if anchor
            else [""]
        )
        assert anchor in [
            heading.lower().replace(" ", "-").replace(".", "") for heading in headings
        ]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_explains_its_arguments_and_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thing = getattr(fj, name)
    docstring = inspect.getdoc(thing)
    if inspect.isfunction(thing):
        assert [
            a for a in inspect.signature(thing).parameters if not re.search(rf"\b{a}:", docstring)
        ] == []
    known = {"fj": fj, "jax": jax, "math": math, "np": np, "Path": Path, "__name__": __name__}
    example = doctest.DocTestParser().get_doctest(docstring, known, name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert attempted and not failed


def test_every_flag_has_help():
    commands = typer.main.get_command(app).commands.values()
    assert [
        option.name for command in commands for option in command.params if not option.help
    ] == []


@pytest.mark.notebook
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_is_stored_with_its_pictures(path, tmp_path):
    def pictures(notebook):
        return sum(
            "image/png" in output.get("data", {})
            for cell in notebook.cells
            for output in cell.get("outputs", ())
        )

    notebook = nbformat.read(path, 4)
    stored = pictures(notebook)
    assert pictures(nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)) == stored > 0
