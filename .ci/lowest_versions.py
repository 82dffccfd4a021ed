"""Print pip constraints that hold each requirement of pyproject.toml at its lowest version."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
for group in project["dependencies"], *project["optional-dependencies"].values():
    for requirement in group:
        if requirement.startswith("sktucker["):
            continue
        floor = re.fullmatch(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement)
        if floor is None:
            raise SystemExit(f"Write {requirement!r} as name>=version, so that it can be tested.")
        print(f"{floor[1]}=={floor[2]}")
