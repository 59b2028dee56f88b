"""A scikit-fem model on an irregular mesh, with a KL prior on that mesh."""

import numpy as np
import skfem
import torch
from skfem.helpers import dot, grad
from skfem.models.poisson import unit_load

import torchsmc

mesh = skfem.MeshTri.init_lshaped().refined(2)
basis = skfem.Basis(mesh, skfem.ElementTriP1())
load, inner = unit_load.assemble(basis), mesh.interior_nodes()
stiffness = skfem.BilinearForm(lambda w, v, given: np.exp(given.u) * dot(grad(w), grad(v)))


def pressure(log_permeability: np.ndarray) -> np.ndarray:
    """The pressure at every third inner node."""
    matrix = stiffness.assemble(basis, u=basis.interpolate(log_permeability))
    return skfem.solve(*skfem.condense(matrix, load, I=inner))[inner[::3]]


prior = torchsmc.MeshPrior(mesh, alpha=1.0)
truth = prior.sample(1, torch.Generator().manual_seed(1))[0]
with torchsmc.NumpyModel(pressure, workers=2) as model:
    likelihood = torchsmc.GaussianLikelihood(model, pressure(truth.numpy()), noise=0.02)
    posterior = torchsmc.sample(prior, likelihood, particles=300, seed=0)
covered = ((posterior.mean - truth).abs() < 3 * posterior.std).double().mean()
print(f"the truth is within 3 sd at {covered:.0%} of the nodes")
