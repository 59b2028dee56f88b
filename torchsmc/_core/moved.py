"""Modules that earlier releases had, which can still be imported under their names."""

import importlib
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_KERNELS = ("base", "gm", "hmc", "kde", "mixture_pcn", "pcn", "pcn_gm", "rw")
#: Where each one's contents are now, within the package.
MOVED = {
    "darcy": "flow.confined",
    "darcy.conditions": "flow.confined.conditions",
    "darcy.fem": "flow.confined.fem",
    "darcy.module": "flow.confined.darcy",
    "distance": "analysis.distance",
    "errors": "_core.errors",
    "grid": "_core.grid",
    "modes": "inference.mixture.modes",
    "posterior": "inference.posterior",
    "sampling": "inference.sampling",
    "site.loading": "problems.loading",
    "smc": "inference.smc",
    "smc.surrogate": "inference.surrogates.surrogate",
    **{f"kernels.{name}": f"inference.kernels.{name}" for name in _KERNELS},
}


class MovedModules(MetaPathFinder, Loader):
    """Makes each of those modules on its first import, from the public names of its successor."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        """None for any module that has not moved."""
        package, _dot, rest = name.partition(".")
        moved = package == "torchsmc" and rest in MOVED
        return ModuleSpec(name, self, is_package=True) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        """Fill it."""
        successor = importlib.import_module(f"torchsmc.{MOVED[module.__name__.partition('.')[2]]}")
        vars(module).update({k: v for k, v in vars(successor).items() if not k.startswith("_")})
