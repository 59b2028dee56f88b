"""`surrogates.train` on given tensors, against neuraloperator's own `Trainer`.

The problem is the Darcy flow of Li and others, *Fourier Neural Operator for Parametric Partial
Differential Equations*: the conductivity is 12 where a field from N(0, (9 − Δ)⁻²) is positive and 3
elsewhere, the source is 1, and the head is 0 on the boundary. It is solved on finer cells, and both
fields are read at some of the nodes.

The `Trainer` has the network and the settings of neuraloperator's example *Training an FNO on
Darcy-Flow*, which learns from 1,000 fields of 16² nodes. It is also run with the loss that is
measured here, which is the relative L² error on fields that no training has seen. Our loop has its
defaults, and holds a fifth of the same fields out. The seconds are the CPU's.
"""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from neuralop import H1Loss, LpLoss, Trainer
from neuralop.data.transforms.data_processors import DefaultDataProcessor
from neuralop.data.transforms.normalizers import UnitGaussianNormalizer
from neuralop.models import FNO
from neuralop.training import AdamW
from torch import Tensor
from torch.utils.data import DataLoader

import surrogates
import torchsmc
from benchmarks import common

#: The solver has this many cells between two of the nodes that are kept.
_REFINEMENT = 4
#: The conductivities where the Gaussian field is negative, and where it is positive.
_LOW, _HIGH = 3.0, 12.0

Predictor = Callable[[Tensor], Tensor]


def two_valued_darcy(count: int, nodes: int, seed: int) -> tuple[Tensor, Tensor]:
    """That many conductivities and their heads, each `[count, 1, nodes, nodes]`."""
    grid = torchsmc.Grid((_REFINEMENT * (nodes - 1),) * 2)
    level = torchsmc.FieldPrior(grid, alpha=1 / 9).sample(
        count, torch.Generator().manual_seed(seed)
    )
    # The usual data leave the constant mode out, so each field has much of both values.
    level = level - (level * grid.weights).sum((1, 2), keepdim=True) / grid.weights.sum()
    log_conductivity = torch.where(level > 0, math.log(_HIGH), math.log(_LOW)).double()
    heads = torchsmc.Darcy(grid, source=1.0)(log_conductivity)
    kept = (slice(None), None, *[slice(None, None, _REFINEMENT)] * 2)
    return log_conductivity[kept].exp().float(), heads[kept].float()


def _example_network(seed: int) -> Any:
    """The FNO of neuraloperator's example."""
    torch.manual_seed(seed)
    return FNO(
        (8, 8), in_channels=1, out_channels=1, hidden_channels=24, projection_channel_ratio=2
    )


def _by_their_trainer(inputs: Tensor, outputs: Tensor, loss: Any, options: Any) -> Predictor:
    """Train as neuraloperator's example does, but with no evaluations on the way."""
    network, scaling = _example_network(options.seed), UnitGaussianNormalizer(dim=[0, 2, 3])
    scaling.fit(outputs)
    # The example's inputs are 0 or 1.
    pairs: Any = [
        {"x": (x > _LOW + 1).float(), "y": y} for x, y in zip(inputs, outputs, strict=True)
    ]
    optimiser = AdamW(network.parameters(), lr=1e-2, weight_decay=1e-4)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, T_max=30)
    processor = DefaultDataProcessor(out_normalizer=scaling)
    trainer = Trainer(model=network, n_epochs=options.epochs, data_processor=processor)
    # The Trainer gives each whole example to the network and to the loss, which warn of the rest.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        trainer.train(DataLoader(pairs, 64), {}, optimiser, schedule, training_loss=loss)
    return lambda fields: scaling.inverse_transform(network((fields > _LOW + 1).float()))


def main() -> None:
    """Print the table."""
    arguments = common.parser(__doc__)
    arguments.add_argument("--nodes", type=int, default=16)
    arguments.add_argument("--samples", type=int, default=1000)
    arguments.add_argument("--epochs", type=int, default=15, help="of the example's network")
    options = arguments.parse_args()
    vars(options).update({"samples": 40, "epochs": 1} if options.quick else {})
    print(common.machine())
    inputs, outputs = two_valued_darcy(options.samples, options.nodes, options.seed)
    unseen, exact = two_valued_darcy(options.samples // 5, options.nodes, options.seed + 1000)

    def by_our_loop(**settings: Any) -> Predictor:
        return surrogates.train(inputs, outputs, seed=options.seed, **settings).model

    ways: dict[tuple[str, str], Callable[[], Predictor]] = {
        ("neuraloperator's, with its H¹ loss", "the example's"): lambda: _by_their_trainer(
            inputs, outputs, H1Loss(d=2), options
        ),
        ("neuraloperator's, with the L² loss", "the example's"): lambda: _by_their_trainer(
            inputs, outputs, LpLoss(d=2), options
        ),
        ("ours", "the default"): by_our_loop,
        ("ours", "the example's"): lambda: by_our_loop(
            architecture=_example_network(options.seed), epochs=options.epochs
        ),
    }

    def rows() -> Iterator[list[object]]:
        for names, trained in ways.items():
            began = time.process_time()
            predict = trained()
            seconds = time.process_time() - began
            with torch.no_grad():
                errors = (predict(unseen) - exact).flatten(1).norm(dim=1)
            yield [
                *names,
                f"{seconds:.1f}",
                f"{(errors / exact.flatten(1).norm(dim=1)).mean():.2%}",
            ]

    common.table(["loop", "network", "seconds", "error"], rows())


if __name__ == "__main__":
    main()
