"""A network's file: safetensors, with a description in JSON. docs/files.md gives the format."""

import dataclasses
import json
import math
import os
import secrets
import warnings
import zlib
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor, nn

from surrogates.correction import Correction
from surrogates.emulator import Emulator
from surrogates.errors import SurrogateError
from surrogates.model import Architecture, FieldChannels, NeuralOperator
from surrogates.own_network import OwnNetwork
from surrogates.resampling import CPU

#: The mark that tells a surrogate's file from other safetensors files.
FORMAT = "torchsmc-surrogate"
#: The newest version of the format, which added `FieldChannels`, a user's own network and the
#: `Emulator`. A file has the first version that can hold it, so that most releases can read it.
VERSION = 3
#: The version that added the `Correction`.
_CORRECTION_VERSION = 2
#: Numbers in two descriptions that differ by less than this share differ only by rounding.
_DESCRIPTION_TOLERANCE = 1e-9
_HERE = Path(__file__).parent
#: The shipped networks lie inside the package in a wheel, and beside it in a checkout.
_SHIPPED_FOLDERS = (_HERE / "checkpoints", _HERE.parent / "checkpoints")

#: The kinds of network that a file may hold.
Stored = NeuralOperator | Correction | Emulator


def tensors_of(model: Stored) -> dict[str, Tensor]:
    """The `model`'s weights and buffers by name, as real tensors that share its memory."""
    named = [*model.named_parameters(), *model.named_buffers(recurse=False)]
    if isinstance(model, NeuralOperator) and isinstance(model.network, OwnNetwork):
        named += model.network.named_buffers("network")
    return {n: torch.view_as_real(t.detach()) if t.is_complex() else t.detach() for n, t in named}


def fill(model: Stored, tensors: dict[str, Tensor]) -> None:
    """Overwrite the `model`'s weights and buffers with `tensors` that `tensors_of` once gave."""
    for name, tensor in tensors_of(model).items():
        tensor.copy_(tensors[name].view(tensor.shape))
    if not isinstance(model, NeuralOperator):
        # The weights suit only the places at which they were learnt, which have come with them.
        model._find_places()


def of_the_data(tensors: dict[str, Tensor], size: Architecture | None) -> Correction | Emulator:
    """The network of the data that has those `tensors`; if a `Correction`, one of that `size`."""
    shape, fractions = tuple(tensors["typical"].shape), tensors["fractions"]
    numbers, outputs = (tensors[name].shape[1] for name in ("of_numbers", "of_targets"))
    model: Correction | Emulator
    if "typical_solution" in tensors:
        model = Emulator(shape, fractions, numbers, outputs)
    else:
        model = Correction(shape, fractions, numbers, size)
    fill(model, tensors)
    return model


def _checksum(tensors: dict[str, Tensor]) -> int:
    return zlib.crc32(b"".join(tensors[name].numpy().tobytes() for name in sorted(tensors)))


def _structure(model: Stored) -> dict[str, str]:
    """The metadata from which `load` builds the `model` again, and the version that they need."""
    if isinstance(model, Emulator):
        return {"format_version": str(VERSION), "architecture": "{}"}
    version, more = _CORRECTION_VERSION if isinstance(model, Correction) else 1, {}
    if isinstance(model.network, OwnNetwork):
        more["own_network"] = model.network.name
    if isinstance(model, NeuralOperator) and model.layout != FieldChannels():
        more["layout"] = json.dumps(model.layout._asdict())
    size = json.dumps(dataclasses.asdict(model.architecture))
    return {"format_version": str(VERSION if more else version), "architecture": size, **more}


def save(model: Stored, path: str | os.PathLike[str]) -> None:
    """Write the model and its `description`. The file appears whole or not at all."""
    tensors = {name: tensor.cpu().contiguous() for name, tensor in tensors_of(model).items()}
    metadata = {
        "format": FORMAT,
        **_structure(model),
        "description": json.dumps(model.description),
        "checksum": str(_checksum(tensors)),
    }
    file = Path(path)
    temporary = file.with_name(f".{file.name}.{secrets.token_hex(6)}.partial")
    try:
        with temporary.open("wb") as out:
            out.write(safetensors.torch.save(tensors, metadata))
            out.flush()
            os.fsync(out.fileno())
        temporary.replace(file)
    finally:
        temporary.unlink(missing_ok=True)


def _find(name_or_path: str | os.PathLike[str]) -> Path:
    """The file of a shipped network with that name, or else the file at that path."""
    shipped = {
        file.stem: file for folder in _SHIPPED_FOLDERS for file in folder.glob("*.safetensors")
    }
    if isinstance(name_or_path, str) and name_or_path in shipped:
        return shipped[name_or_path]
    if not Path(name_or_path).is_file():
        raise SurrogateError(
            f"There is no surrogate {str(name_or_path)!r}: it is not a file, and not one of the "
            f"shipped ones ({', '.join(shipped)})."
        )
    return Path(name_or_path)


def load(
    name_or_path: str | os.PathLike[str],
    *,
    problem: dict[str, Any] | None = None,
    prior: dict[str, Any] | None = None,
    architecture: nn.Module | None = None,
) -> Any:
    """Read a `NeuralOperator`, a `Correction` or an `Emulator`: `"darcy"`, or a file.

    Args:
        name_or_path: The name of a shipped network, or the path of a file that `save` wrote.
        problem: If given, a surrogate whose `description["problem"]` differs is refused.
        prior: If given, a surrogate whose `description["prior"]` differs warns.
        architecture: If you trained a module of your own, a new one that is built as that was. A
            file holds only its weights and buffers, and never code. They go into a copy.
    """
    path = _find(name_or_path)
    try:
        with CPU, safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise SurrogateError(f"{path} is a safetensors file, but not a torchsmc surrogate.")
            if int(metadata["format_version"]) > VERSION:
                raise SurrogateError(
                    f"{path} has format version {metadata['format_version']}, and this torchsmc "
                    f"reads up to {VERSION}. Upgrade torchsmc."
                )
            tensors = {name: file.get_tensor(name) for name in list(file.keys())}
        if _checksum(tensors) != int(metadata["checksum"]):
            raise SurrogateError(f"{path} is damaged: its checksum does not match. Copy it again.")
        description = json.loads(metadata["description"])
        _compare(path, description, problem, prior)
        _check_own_network(path, metadata.get("own_network"), architecture)
        size = Architecture(**json.loads(metadata["architecture"]))
        model: Stored
        if "fractions" in tensors:
            model = of_the_data(tensors, size)
        else:
            shape = tuple(tensors["typical"].shape)
            layout = FieldChannels(**json.loads(metadata.get("layout", "{}")))
            model = NeuralOperator(size if architecture is None else architecture, shape, 0, layout)
            if architecture is not None:
                _check_shapes(path, tensors, tensors_of(model))
            fill(model, tensors)
    except SurrogateError:
        raise
    except (SafetensorError, OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise SurrogateError(
            f"{path} is truncated, damaged or not a surrogate's safetensors file ({error}). Copy "
            "it again, or make one with train.py."
        ) from error
    model.description = description
    return model.requires_grad_(False).eval()


def _check_own_network(path: Path, name: str | None, module: nn.Module | None) -> None:
    """Refuse a file of a user's own network, of that `name`, without a `module`; or the reverse."""
    if name and not isinstance(module, nn.Module):
        raise SurrogateError(
            f"{path} holds the weights of your own {name}, but not its code. Build that module as "
            f"you did for the training, and give it: surrogates.load(path, architecture={name}(…))."
        )
    if module is not None and not name:
        raise SurrogateError(f"{path} holds the built-in network. Leave out architecture.")


def _check_shapes(path: Path, stored: dict[str, Tensor], wanted: dict[str, Tensor]) -> None:
    """Refuse a module whose `wanted` tensors have other names or shapes than those `stored`."""
    for name in sorted(stored.keys() | wanted.keys()):
        old, new = (
            list(each[name].shape) if name in each else "absent" for each in (stored, wanted)
        )
        if old != new:
            raise SurrogateError(
                f"The module is not built as the one in {path} was: "
                f"{name.removeprefix('network.module.')} is {old} there, and {new} here."
            )


def _same(old: Any, new: Any) -> bool:
    """Whether two JSON values are equal, but for the rounding of their numbers."""
    if isinstance(old, dict) and isinstance(new, dict):
        return old.keys() == new.keys() and all(_same(old[key], new[key]) for key in old)
    if isinstance(old, list | tuple) and isinstance(new, list | tuple):
        return len(old) == len(new) and all(map(_same, old, new))
    if isinstance(old, int | float) and isinstance(new, int | float):
        return math.isclose(old, new, rel_tol=_DESCRIPTION_TOLERANCE)
    return bool(old == new)


def _differences(trained: dict[str, Any], wanted: dict[str, Any]) -> str:
    """A clause for each `wanted` setting that was another in training; empty if none was."""
    changed = [key for key in wanted if not _same(trained.get(key), wanted[key])]
    return "; ".join(f"its {key} is {trained.get(key)}, not {wanted[key]}" for key in changed)


def _compare(
    path: Path,
    description: dict[str, Any],
    problem: dict[str, Any] | None,
    prior: dict[str, Any] | None,
) -> None:
    """Refuse a network that was trained for another `problem`, and warn of another `prior`."""
    if problem and "problem" not in description:
        message = f"The surrogate {path.name} does not say which problem it was trained for."
        warnings.warn(message, stacklevel=3)
    elif problem and (changes := _differences(description["problem"], problem)):
        raise SurrogateError(
            f"The surrogate {path.name} was trained for another problem: {changes}. Train one for "
            "this problem with train.py, or use the surrogate 'coarse'."
        )
    if prior and "prior" in description and (changes := _differences(description["prior"], prior)):
        warnings.warn(
            f"The surrogate {path.name} was trained for another prior: {changes}. The posterior "
            "stays exact, but fewer moves may pass.",
            stacklevel=3,
        )
