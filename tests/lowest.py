"""Print constraints that pin each dependency to the lowest version that is allowed."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent

if __name__ == "__main__":
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = [*project["dependencies"], *map(" ".join, project["optional-dependencies"].values())]
    lowest = dict(re.findall(r"([\w-]+)>=([\d.]+)", " ".join(wanted)))
    lowest["torch"] = re.search(r"(?m)^torch==(\S+)", (ROOT / "constraints.txt").read_text())[1]
    print("\n".join(f"{name}=={version}" for name, version in lowest.items()))
