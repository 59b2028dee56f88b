"""A site on coarser cells, as a surrogate for itself."""

import numpy as np
from torch import Tensor

from torchsmc._core.errors import InputError
from torchsmc._core.tangents import Probes, affine
from torchsmc._core.tensors import Values
from torchsmc.inference.surrogates.surrogate import Surrogate
from torchsmc.site.assembly import Assembly, Model
from torchsmc.site.defaults import Defaults


def coarse_site(fine: Assembly, cells: int) -> Surrogate:
    """With so many `cells` along the longer side. It reads the fine field at their centres."""
    try:
        rough = Assembly(Defaults(fine.site.records, cells, finer=fine.site))
    except InputError as error:
        raise InputError(
            f"On {cells} cells the site has no surrogate: {error} Raise --coarse-grid."
        ) from error
    if rough.prior.parts.keys() - fine.prior.parts.keys():
        raise InputError(f"On {cells} cells the site has other unknowns. Raise --coarse-grid.")
    lattice = rough.site.lattice
    probes = fine.site.lattice.probes(lattice.mesh.centres)

    def restricted(field: Tensor) -> Tensor:
        own = Probes(probes.nodes.to(field.device), probes.shares.to(field)).read(field.flatten(1))
        return own.unflatten(1, lattice.grid.shape) if lattice.whole else own

    def on_coarse_cells(model: Model) -> Model:
        def forward(values: Values) -> Tensor:
            return model(values | {"u": affine(restricted, values["u"])})

        return forward

    likelihood = fine.data.likelihood(list(map(on_coarse_cells, rough.models)))
    return Surrogate(
        likelihood, fine.prior, points=np.concatenate([r.points for r in fine.data.readings])
    )
