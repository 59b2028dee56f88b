"""What a saved run must share with the run that resumes it."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from torchsmc._core.identity import Near, changes, checksum, mark
from torchsmc._core.tensors import CPU
from torchsmc.likelihoods import Likelihood, shows_predictions
from torchsmc.smc.target import Target

#: The solvers of two devices or releases agree within their tolerance, which may move a
#: log-likelihood by about a hundredth on each.
OTHER_SOLVER = 0.05
#: The entry of a description that holds a problem file's keys and the marks of its files.
PROBLEM_FILE = "problem file"


def declares_checksum(likelihood: Likelihood) -> bool:
    """Whether a `GaussianLikelihood`'s model has a `checksum`, by which it is known unsolved."""
    parts = likelihood.modules() if shows_predictions(likelihood) else ()
    return any(hasattr(part, "checksum") for part in parts)


def fingerprint(
    name: str, target: Target, device: torch.device, dtype: torch.dtype, solves: bool = True
) -> dict[str, Any]:
    """Checksums of a model's tensors, and its values at two points, which no closure hides.

    A model that `declares_checksum` need not be solved for that. Without `solves`, the values are
    the prior's, and those that made-up predictions would give.
    """
    marks: dict[str, Any] = {}
    if inputs := getattr(target.likelihood, "problem_file_inputs", None):
        marks[PROBLEM_FILE] = inputs
    for role, part in ((f"{name}'s prior", target.prior), (name, target.likelihood)):
        modules = part.named_modules(remove_duplicate=False) if isinstance(part, nn.Module) else ()
        derived = {
            f"{path}.{own}".lstrip(".")
            for path, each in modules
            for own in getattr(each, "_optional", ())
        }
        for key, tensor in part.state_dict().items() if isinstance(part, nn.Module) else ():
            if (
                isinstance(tensor, torch.Tensor)
                and tensor.layout == torch.strided
                and key not in derived
            ):
                label = f"{role}'s {key.rsplit('.', 1)[-1].strip('_')}"
                label = label.removeprefix("likelihood's ") if "prior" in role else label
                # Single precision forgives another machine's last digits.
                content = tensor.detach().to(
                    CPU, torch.complex64 if tensor.is_complex() else torch.float32
                )
                before = marks.get(label, mark(0))["checksum"]
                marks[label] = mark(checksum(content.numpy(), start=before))
    steps = torch.arange(1, 2 * target.prior.dim + 1, dtype=torch.float64, device=CPU)
    probes = (steps.square().sin().view(2, -1) / 2).to(device, dtype)
    if not solves:
        whole: Any = target.likelihood
        made_up = whole.data.to(device) + steps[: len(probes), None].to(device)
        values = target.prior(probes)
        parts = values.values() if isinstance(values, Mapping) else [values]
        own = [each.checksum for each in whole.modules() if hasattr(each, "checksum")]
        whose = "" if name == "likelihood" else f"{name} "
        return marks | {
            f"{whose}model": mark(own),
            f"{whose}noise": {"values": whole.log_density(made_up, values).tolist()},
            f"{whose}prior's values": {"values": [_weighted_sum(part) for part in parts]},
        }
    quiet = target.beside(target.prior, target.likelihood, 2, lambda *_: None)
    marks[f"{name}'s values"] = {"values": quiet.evaluate(probes).log_likelihood.tolist()}
    return marks


def _weighted_sum(values: torch.Tensor) -> float:
    """A sum of the `values` in which each has a weight of its own, so that their order counts."""
    flat = values.detach().abs().flatten().to(CPU, torch.float64)
    return float(flat @ torch.arange(len(flat), dtype=flat.dtype, device=CPU).cos().abs())


def differences(saved: dict[str, Any], given: dict[str, Any], other_solver: bool) -> dict[str, str]:
    """What changed in each entry that differs. Another device is allowed, as an `other_solver`.

    A mark that only one side has is passed over, for releases differ in the marks that they keep.
    """
    phrases: dict[str, str] = {}
    moved = other_solver or saved.get("device") != given.get("device")
    for key in dict.fromkeys(key for key in (*saved, *given) if key != "device"):
        old: Any = saved.get(key)
        new: Any = given.get(key)
        if isinstance(old, dict) != isinstance(new, dict):
            continue
        if isinstance(old, dict) and "values" in old:
            # A surrogate may compute in float32, and its last digits cannot bias a run.
            slack = 1e-3 if key.startswith("surrogate") else 1e-5
            tolerances = (1e-3, OTHER_SOLVER) if moved else (slack, slack)
            old, new = old["values"], Near(new["values"], *tolerances)
        found = changes(old, new) if key == PROBLEM_FILE else changes({key: old}, {key: new})
        phrases |= {key: "; ".join(found)} if found else {}
    return phrases
