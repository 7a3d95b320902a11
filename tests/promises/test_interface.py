"""A program written against a release keeps working, and a spec with explicit settings keeps its values."""

import importlib
import json
from pathlib import Path

import numpy as np
import pytest
from promises import record
from promises.grids import grids
from support import assert_same

import tiledinterp as ti

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
NO_DEFAULT = "<class 'inspect._empty'>"
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def released(release, part):
    return json.loads((release / "interface.json").read_text())[part]


def assert_takes_the_same_calls(now, then, name):
    def positional(parameters):
        return [parameter for parameter in parameters if parameter[1].startswith("POSITIONAL")]

    assert positional(now)[: len(positional(then))] == positional(then), name
    for parameter in then:
        assert parameter in now, name
    for added, kind, default in (parameter for parameter in now if parameter not in then):
        assert default != NO_DEFAULT or kind.startswith("VAR"), f"{name} now requires {added}"


def test_public_names_keep_their_modules_and_signatures(release):
    current = record.interface()["python"]
    for name, then in released(release, "python").items():
        assert getattr(importlib.import_module(then["module"]), name) is getattr(ti, name)
        assert_takes_the_same_calls(current[name]["parameters"], then["parameters"], name)
        for member, parameters in then["members"].items():
            assert_takes_the_same_calls(current[name]["members"][member], parameters, f"{name}.{member}")


def test_commands_keep_their_flags(release):
    current = record.interface()["commands"]
    for command, flags in released(release, "commands").items():
        assert set(flags) <= set(current[command]), command


@pytest.fixture(scope="module")
def current():
    return grids()


def test_explicit_specs_keep_their_grids(release, current):
    with np.load(release / "grids.npz") as recorded:
        for name in recorded:
            for now, then in zip(current[name], recorded[name], strict=True):
                assert_same(now, then, 1e-6)
