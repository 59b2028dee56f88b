"""Every public module follows torch's rules, and no mode of the caller's changes a result."""

import copy
import io

import numpy as np
import pytest
import skfem
import torch

import surrogates
import torchsmc
from tests.helpers import LinearGaussian, small_darcy
from torchsmc import Darcy, FieldPrior, Flux, Grid, Head, InputError, NumpyModel, PointValues
from torchsmc._core.devices import check_memory
from torchsmc.darcy.fem import FiniteElementDarcy

GRID, WIDE = Grid((4, 4)), Grid((4, 4), ((0, 3), (0, 1)))
MESH = skfem.MeshTri().refined(2)
SIDES = {"west": Head(3), "north": Flux(0.2)}


def operator(seed):
    return surrogates.NeuralOperator(surrogates.Architecture(4, 2, 3, 2), (1, 5, 5), seed)


def correction(place, seed):
    small = surrogates.Architecture(4, 2, 3, 2)
    return surrogates.Correction((5, 5), torch.tensor([place]), 0, small, seed)


def emulator(place, seed):
    return surrogates.Emulator((5, 5), torch.tensor([place]), seed=seed)


def joint(level):
    return torchsmc.JointPrior(u=FieldPrior(GRID, level), k=torchsmc.LogNormalPrior(level))


def mixture(components):
    points = np.random.default_rng(components).normal(size=(100, 3)) * [0.3, 1, 2]
    return torchsmc.GaussianMixture.fit(points, components=components)


#: Each module, another of the same shape, and its input's shape.
MODULES = {
    "Darcy": lambda: (Darcy(WIDE, 2.0, boundary=SIDES), Darcy(GRID), (5, 5)),
    "FiniteElementDarcy": lambda: (
        FiniteElementDarcy(WIDE, 2.0, boundary=SIDES),
        FiniteElementDarcy(GRID),
        (5, 5),
    ),
    "PointValues": lambda: (PointValues(WIDE, [(2, 0.3)]), PointValues(GRID, [(1, 1)]), (5, 5)),
    "FieldPrior": lambda: (
        FieldPrior.from_correlation(WIDE, 2, 1, GRID.weights),
        FieldPrior(GRID),
        (25,),
    ),
    "Prior": lambda: (FieldPrior(GRID), FieldPrior.from_correlation(WIDE, 2, 1), (25,)),
    "MeshPrior": lambda: (torchsmc.MeshPrior(MESH, 0.1), torchsmc.MeshPrior(MESH), (25,)),
    "GaussianPrior": lambda: (
        torchsmc.GaussianPrior([1, 2], [3, 4]),
        torchsmc.GaussianPrior([0, 0], [1, 1]),
        (2,),
    ),
    "LogNormalPrior": lambda: (torchsmc.LogNormalPrior(2, 3), torchsmc.LogNormalPrior(1), (1,)),
    "DistributionPrior": lambda: (
        torchsmc.DistributionPrior(torch.distributions.Gamma(2.0, 3.0)),
        torchsmc.DistributionPrior(torch.distributions.Gamma(1.0, 1.0)),
        (1,),
    ),
    "JointPrior": lambda: (joint(0.1), joint(2), (26,)),
    "FaciesPrior": lambda: (
        torchsmc.FaciesPrior(FieldPrior(GRID), [3, 0], [0.3, 0.7], "channels"),
        torchsmc.FaciesPrior(FieldPrior(GRID, 0.1), [1, 2], [0.5, 0.5], "channels"),
        (25,),
    ),
    "Boreholes": lambda: (
        torchsmc.Boreholes(MODULES["FaciesPrior"]()[0], [(0.2, 0.4)], [0]),
        torchsmc.Boreholes(MODULES["FaciesPrior"]()[1], [(0.9, 0.1)], [1]),
        (25,),
    ),
    "GaussianLikelihood": lambda: (
        torchsmc.GaussianLikelihood(PointValues(GRID, [(0.1, 0.3)]), [1], 2),
        torchsmc.GaussianLikelihood(PointValues(GRID, [(0.7, 0.6)]), [3], 4),
        (5, 5),
    ),
    "GaussianMixture": lambda: (mixture(1), mixture(2), (3,)),
    "NumpyModel": lambda: (NumpyModel(np.sin, 0), NumpyModel(np.sin, 0), (3,)),
    "Correction": lambda: (correction([0.2, 0.4], 0), correction([np.nan] * 2, 1), (5, 5)),
    "Emulator": lambda: (emulator([0.2, 0.4], 0), emulator([0.9, 0.1], 1), (5, 5)),
    "NeuralOperator": lambda: (operator(0), operator(1), (5, 5)),
    "NeuralOperator.at": lambda: (operator(0).at([(0.2, 0.4)]), operator(1).at([(0, 1)]), (5, 5)),
}


def test_none_is_left_out():
    public = {name: getattr(p, name) for p in (torchsmc, surrogates) for name in p.__all__}
    kinds = {n for n, k in public.items() if isinstance(k, type) and issubclass(k, torch.nn.Module)}
    # The first has no tensors and needs a server. The second takes no input, and has its own tests.
    assert kinds - MODULES.keys() == {"UMBridgeModel", "SMC"}


@pytest.mark.parametrize("name", MODULES)
def test_it_follows_torchs_rules(name, generator):
    module, other, shape = MODULES[name]()
    x = torch.randn(3, *shape, generator=generator, dtype=torch.float64) / 3
    expected = module(x)

    def agrees(answer, error=1e-12):
        torch.testing.assert_close(answer, expected, rtol=error, atol=error, check_dtype=False)

    other(x)
    torch.save(module.state_dict(), file := io.BytesIO())
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    agrees(other(x))
    agrees(copy.deepcopy(module)(x))
    agrees(other.double()(x), 1e-5)
    agrees(other.to(torch.float32)(x.float()), 1e-4)
    agrees(other.to("cpu", torch.float64)(x), 1e-4)
    with torch.autocast("cpu"):
        agrees(module(x.float()), 1e-4)
    with torch.inference_mode():
        inside = MODULES[name]()[0]
        agrees(inside(x))
    agrees(inside(x))
    torch.set_default_dtype(torch.float64)
    try:
        fresh = MODULES[name]()[0]
        fresh.load_state_dict(module.state_dict())
        agrees(fresh(x))
    finally:
        torch.set_default_dtype(torch.float32)
    agrees(module(x))


def test_a_state_from_the_first_release_still_loads(generator):
    fields = torch.randn(2, 5, 5, generator=generator)
    saved, points = PointValues(GRID, [(0.2, 0.3)]), PointValues(GRID, [(1, 1)])
    points.load_state_dict({"points": saved.points})
    assert torch.equal(points(fields), saved(fields))
    saved, prior = FieldPrior(GRID, 0.1), FieldPrior(GRID)
    prior.load_state_dict({"mean": saved.mean, "_amplitudes": saved._amplitudes})
    torch.testing.assert_close(prior.eigenvalues, saved.eigenvalues)


@pytest.mark.parametrize("start", ["prior", "auto"])
def test_the_callers_modes_do_not_change_a_run(start):
    def run():
        prior, likelihood, _ = small_darcy(noise=5e-3)
        settings = {"particles": 200, "seed": 0, "dtype": torch.float32, "start": start}
        return torchsmc.sample(prior, likelihood, **settings)

    expected = run()
    for mode in (torch.inference_mode(), torch.autocast("cpu"), torch.enable_grad()):
        with mode:
            assert torch.equal(run().samples, expected.samples)
    torch.set_float32_matmul_precision("medium")
    try:
        assert torch.equal(run().samples, expected.samples)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_products_rounded_as_tf32_does_cost_the_solver_nothing(either_path, monkeypatch, generator):
    grid = Grid((30, 30))
    fields = FieldPrior(grid).sample(4, generator)
    exact = Darcy(grid)(fields)

    def rounded(x):
        return (
            (x.contiguous().view(torch.int32) & -8192).view(x.dtype)
            if x.dtype == torch.float32
            else x
        )

    for name in ("mm", "bmm"):
        product = getattr(torch, name)
        monkeypatch.setattr(
            torch, name, lambda a, b, f=product, **k: f(rounded(a), rounded(b), **k)
        )
    assert (Darcy(grid, tolerance=1e-5)(fields) - exact).abs().max() < 1e-5 * exact.max()


@pytest.mark.long
def test_a_copy_of_a_used_pool_leaves_it_working():
    with NumpyModel(np.square, workers=1) as model:
        model(torch.ones(2, 1))
        with copy.deepcopy(model) as duplicate:
            assert duplicate(torch.tensor([[3.0]])) == 9
        assert model(torch.tensor([[2.0]])) == 4


def test_a_reused_or_masked_array_is_not_misread():
    out = np.empty(1)
    assert NumpyModel(lambda x: np.square(x, out=out), 0)([[2.0], [3.0]]).tolist() == [[4], [9]]
    assert NumpyModel(lambda x: np.ma.masked_less(x, 0), 0)([[2.0], [-3.0]])[1].isnan()
    with pytest.raises(InputError, match="entry 1 is masked"):
        torchsmc.GaussianLikelihood(abs, np.ma.masked_equal([1.0, -9999], -9999), 1)


def test_long_seeds_differ():
    problem = LinearGaussian()
    runs = [torchsmc.sample(problem.prior, problem.likelihood, seed=s) for s in (1, 1 + 2**32)]
    assert not torch.allclose(runs[0].samples, runs[1].samples)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: torchsmc.MeshPrior(skfem.Basis(MESH, skfem.ElementTriP0())), "continuous"),
        (lambda: torchsmc.MeshPrior(skfem.Basis(MESH, skfem.ElementDG(MESH.elem()))), "continuous"),
        (lambda: torchsmc.MeshPrior(skfem.MeshTri(np.c_[[9, 9], MESH.p], MESH.t + 1)), "Node 0"),
        (lambda: torchsmc.MeshPrior(MESH.refined(5), modes=9000), "limit for this mesh"),
        (
            lambda: Darcy(
                Grid((512, 512)), wells=[torchsmc.Well(0, 0, f"q{n}") for n in range(999)]
            ),
            "limit is 127",
        ),
    ],
)
def test_what_would_be_wrong_or_endless_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_the_gpus_free_memory_counts(monkeypatch):
    for name, answer in (
        ("mem_get_info", (10**9, 10**12)),
        ("memory_reserved", 0),
        ("memory_allocated", 0),
    ):
        monkeypatch.setattr(torch.cuda, name, lambda _, answer=answer: answer)
    with pytest.raises(InputError, match=r"1\.0 GB free"):
        check_memory(10**5, 10**3, torch.device("cuda"), torch.float64)
