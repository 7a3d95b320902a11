"""The manual: its tutorials run as written, and its reference is complete."""

import re
from pathlib import Path

import pytest
from support import ROOT, quiet, run

import tiledinterp as ti


@pytest.fixture(scope="module")
def after_the_demo(tmp_path_factory):
    """Each tutorial starts with this command, which need not run thrice."""
    folder = tmp_path_factory.mktemp("tutorials")
    run(f"demo -o {folder / 'demo'}")
    return folder


@pytest.mark.parametrize("page", sorted((ROOT / "docs/tutorials").glob("*.md")), ids=lambda page: page.stem)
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
