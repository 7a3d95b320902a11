"""Print, as pip requirements, the oldest version of each dependency that pyproject.toml admits."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for_users = extras["all"][0].removeprefix("tiledinterp[").removesuffix("]").split(",")

for requirement in [*project["dependencies"], *(line for extra in for_users for line in extras[extra])]:
    name, _, floor = requirement.partition(">=")
    if not floor:
        raise SystemExit(f"{requirement} declares no floor.")
    print(f"{name}=={floor}")
