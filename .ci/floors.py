"""Print each dependency pinned to the lowest version that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    floor = re.match(r"([\w-]+)>=([0-9.]+)", requirement)
    if floor is None:
        raise SystemExit(f"{requirement} has no lowest version.")
    print(f"{floor[1]}=={floor[2]}")
