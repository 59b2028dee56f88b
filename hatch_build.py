"""Compiles the solver into the wheel. Without a compiler the wheel is made all the same."""

import os
import runpy
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class CompileSolver(BuildHookInterface):
    """The build hook."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """Compile in place, which is all that an editable install needs."""
        package = Path(self.root, "torchsmc", "linear")
        builder = runpy.run_path(str(package / "build.py"))
        try:
            libraries = builder["build"](package / "compiled")
        except builder["BuildError"] as error:
            if os.environ.get("TORCHSMC_MUST_COMPILE"):
                raise
            self.app.display_warning(f"The solver was not compiled, and will be slower: {error}")
            return
        if version == "editable":
            return
        for path in libraries:
            build_data["force_include"][str(path)] = f"torchsmc/linear/compiled/{path.name}"
        # The libraries are plain C, so one wheel serves every version of Python.
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data.update(pure_python=False, tag=f"py3-none-{platform}")
