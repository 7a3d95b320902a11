"""The manual: its tutorials run as written, and its reference is complete."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, quiet, run

import tiledinterp as ti
from benchmarks.service_process import ServiceProcess
from tiledinterp import synthetic

SERVICE = ROOT / "docs/tutorials/service.md"


@pytest.fixture(scope="module")
def after_the_demo(tmp_path_factory):
    """Each tutorial starts with this command, which need run only once."""
    folder = tmp_path_factory.mktemp("tutorials")
    run(f"demo -o {folder / 'demo'}")
    return folder


@pytest.mark.slow
def test_the_tutorial_of_the_service(after_the_demo, monkeypatch):
    monkeypatch.chdir(after_the_demo)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    blocks = re.findall(r"```(?:sh|python|toml)\n(.*?)```", SERVICE.read_text(), re.DOTALL)
    demo, serve, token, job, submit, python = blocks
    assert (demo, serve) == ("tiledinterp demo\n", "tiledinterp serve --root demo\n")
    Path("job.toml").write_text(job)
    Path("look.py").write_text(python)
    with ServiceProcess(Path("demo")) as service:
        monkeypatch.setenv("TILEDINTERP_URL", service.url)
        printed = subprocess.check_output(["sh", "-ec", f"{token}{submit}python look.py"], text=True)
    assert float(printed.split()[-1]) == pytest.approx(synthetic.terrain(506_000, 7_404_500), abs=5)


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(set(SERVICE.parent.glob("*.md")) - {SERVICE}), ids=lambda page: page.stem)
def test_a_tutorial(page, after_the_demo, monkeypatch):
    monkeypatch.chdir(after_the_demo)
    monkeypatch.setenv("MPLBACKEND", "agg")
    text, names = page.read_text(), {}
    for language, code in re.findall(r"```(sh|python|toml)\n(.*?)```", text, re.DOTALL):
        if language == "toml":
            Path("job.toml").write_text(code)
        elif language == "python":
            with quiet():
                exec(code, names)
        else:
            for command in code.replace("\\\n", "").splitlines():
                if command != "tiledinterp demo":
                    run(command.removeprefix("tiledinterp "))
    pictures = re.findall(r"images/tutorial-(\w+\.png)", text)
    assert pictures
    assert all(Path(picture).exists() for picture in pictures)


def test_the_reference_has_every_public_name():
    assert set(re.findall(r"::: tiledinterp\.(\w+)\n", (ROOT / "docs/api.md").read_text())) == set(ti.__all__)


def test_the_example_of_notices_runs():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/notices.md").read_text(), re.DOTALL)
    exec(code, names := {})
    assert names["model"].notices


@pytest.mark.parametrize("name", ti.__all__)
def test_a_public_name_documents_its_parameters_and_has_an_example(name):
    value = getattr(ti, name)
    assert "Examples\n" in value.__doc__ and ">>> " in value.__doc__
    takes_none = isinstance(value, type) and issubclass(value, Exception)
    wanted = [] if takes_none else [own for own in inspect.signature(value).parameters if not own.startswith("_")]
    section = inspect.getdoc(value).partition("Parameters\n----------\n")[2]
    documented = re.findall(r"\w+", " ".join(re.findall(r"(?m)^[*\w][^:\n]*", section)))
    assert set(wanted) <= set(documented)
