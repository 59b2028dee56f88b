"""Every import that a release documented still works."""

import importlib

import pytest

import torchsmc
from tests.helpers import python
from torchsmc._core.moved import MOVED


@pytest.mark.parametrize(
    ("module", "name", "successor"),
    [
        ("darcy", "Darcy", "flow.confined.darcy"),
        ("darcy.fem", "FiniteElementDarcy", "flow.confined.fem"),
        ("errors", "SamplingWarning", "_core.errors"),
        ("kernels.base", "Move", "kernels"),
        ("site.loading", "load_site", "problems.loading"),
        ("smc.surrogate", "Surrogate", "inference.surrogates.surrogate"),
    ],
)
def test_a_moved_module_gives_the_same_object(module, name, successor):
    old, new = (importlib.import_module(f"torchsmc.{each}") for each in (module, successor))
    assert getattr(old, name) is getattr(new, name)


def test_every_moved_module_imports_in_a_new_process():
    code = "; ".join(f"import torchsmc.{name}" for name in reversed(MOVED))
    assert "Layer" not in python("-c", f"{code}; print(torchsmc.kernels.Layer.__name__)")


def test_the_earlier_words_for_a_stage_are_kept():
    posterior = torchsmc.sample(torchsmc.GaussianPrior(0, 1), lambda x: -(x**2), seed=0)
    assert posterior.layers is posterior.stages
    assert torchsmc.kernels.Layer is torchsmc.kernels.Stage


def test_a_module_that_never_existed_is_not_invented():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("torchsmc.darcy.nothing")
