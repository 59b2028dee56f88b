"""A model behind HTTP that speaks the UM-Bridge protocol."""

import json
import re
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc._core import tangents
from torchsmc._core.errors import InputError, SamplingError, SolveError, positive, suggestion, whole
from torchsmc._core.tensors import Values, as_floats, map_values
from torchsmc.models.base import SampleBySample
from torchsmc.models.derivatives import Product, tracked

#: Statuses of a busy server or of a proxy without one; they are worth another try.
_PASSING = (408, 429, 502, 503, 504)
_MODEL_FAILED = 500
#: UM-Bridge's own server writes numbers as Python prints them, which is not JSON. Texts are spared.
_PYTHONS = re.compile(r'"(?:[^"\\]|\\.)*"|-?\bnan\b|\binf\b|\bNone\b|np\.float\d\d\(|\)')
_JSONS = {
    "nan": "NaN",
    "-nan": "NaN",
    "inf": "Infinity",
    "None": "null",
    "np.float64(": "",
    "np.float32(": "",
    ")": "",
}


class UMBridgeModel(SampleBySample):
    """A UM-Bridge model as a batched module: `[batch, ...]` → `[batch, outputs]`.

    Each sample is flattened and cut to the model's input sizes, and its outputs are joined. A
    `JointPrior`'s parts go in the order in which it was given them. NaN, null or infinity among the
    inputs or the outputs is a failed solve. An error of the server, or no server, stops the run.
    If the server has the routes Gradient or ApplyJacobian, the module has those derivatives.

    Args:
        url: Such as `"http://localhost:4242"`.
        name: The model's name on the server.
        config: Sent with every request.
        concurrency: How many requests are open at once.
        timeout: The seconds to wait for one answer.
        retries: How often a request that found no server, or timed out, is repeated. The pauses
            start at half a second and double.
        inputs: The names of the parts to send, in the server's order.
        errors_fail: Whether an error in the server's model is only a failed solve.
    """

    def __init__(
        self,
        url: str,
        name: str = "forward",
        *,
        config: Mapping[str, Any] | None = None,
        concurrency: int = 8,
        timeout: float = 600.0,
        retries: int = 4,
        inputs: Sequence[str] | None = None,
        errors_fail: bool = False,
    ) -> None:
        super().__init__()
        if not url.startswith(("http://", "https://")):
            raise InputError(f"url must start with http:// or https://, not {url!r}.")
        self.url, self.name, self.config = url.rstrip("/"), name, dict(config or {})
        self.concurrency = whole("concurrency", concurrency, 1)
        self.timeout, self.retries = positive("timeout", timeout), whole("retries", retries, 0)
        self.inputs, self.errors_fail = None if inputs is None else list(inputs), errors_fail
        names = self._request("Info", None)["models"]
        if name not in names:
            raise InputError(
                f"The server at {url} has no model {name!r}. {suggestion(name, names)}"
            )
        self._sizes = self._request("InputSizes", {})["inputSizes"]
        self._routes: dict[str, bool] | None = None

    @property
    def samples_at_once(self) -> int:
        """How many samples it solves side by side."""
        return self.concurrency

    def _request(self, route: str, body: dict[str, Any] | None) -> Any:
        # UM-Bridge's own client has no time-out, so a silent server would hang the run.
        try:
            import requests
        except ImportError as error:
            raise ImportError(
                "UMBridgeModel needs the extra 'umbridge'. In torchsmc's folder, run: "
                'pip install ".[umbridge]"'
            ) from error
        method = "GET" if body is None else "POST"
        payload = None if body is None else {"name": self.name, "config": self.config, **body}
        for attempt in range(self.retries + 1):
            time.sleep(min(0.25 * 2**attempt, 30) if attempt else 0)
            try:
                reply = requests.request(
                    method, f"{self.url}/{route}", json=payload, timeout=self.timeout
                )
            except requests.Timeout:
                cause = f"it timed out after {self.timeout:g} s"
                continue
            except requests.RequestException as error:
                cause = f"the connection failed ({type(error).__name__})"
                continue
            cause = f"it answered {reply.status_code}: {reply.text[:300]!r}"
            if reply.status_code in _PASSING:
                continue
            try:
                answer = json.loads(
                    _PYTHONS.sub(lambda word: _JSONS.get(word[0], word[0]), reply.text)
                )
            except ValueError:
                answer = None
            # An answer of the wrong size is a fault of the model's set-up, whatever the sample.
            failed = reply.status_code == _MODEL_FAILED and "InvalidOutput" not in cause
            if "input" in (body or ()) and self.errors_fail and failed:
                raise SolveError(f"the server failed; {cause}")
            if not reply.ok or not isinstance(answer, dict) or "error" in answer:
                raise SamplingError(f"The UM-Bridge server at {self.url} failed; {cause}.")
            return answer
        raise SamplingError(
            f"The UM-Bridge server at {self.url} was unreachable in {self.retries + 1} tries; "
            f"{cause}. Check that it is running."
        )

    def _fits(self, sizes: list[int]) -> bool:
        """Whether parts of these sizes make up the inputs, by joining or by cutting alone."""
        ours, theirs = set(np.cumsum(sizes)), set(np.cumsum(self._sizes))
        return sum(sizes) == sum(self._sizes) and (ours <= theirs or theirs <= ours)

    def _order(self, sample: Any) -> list[str] | None:
        """The parts to send; None for a sample that has none."""
        sizes = (
            {name: np.size(part) for name, part in sample.items()}
            if isinstance(sample, Mapping)
            else {"": np.size(sample)}
        )
        if unknown := [name for name in self.inputs or () if name not in sizes]:
            raise InputError(
                f"inputs names {unknown[0]!r}, which is no part. {suggestion(unknown[0], sizes)}"
            )
        declared, by_size = self.inputs or list(sizes), sorted(sizes, key=sizes.__getitem__)
        orders = [declared] if self.inputs else [declared, by_size]
        order = next((names for names in orders if self._fits([sizes[n] for n in names])), None)
        if order is None:
            given = ", ".join(f"{sizes[name]} {name}".strip() for name in declared)
            raise InputError(
                f"The model {self.name!r} takes inputs of sizes {self._sizes}, but a sample has "
                f"{given} numbers. With several parts, give their order as inputs=[…]."
            )
        if not self.inputs and declared != by_size:
            warnings.warn(
                f"The parts go to {self.name!r} as {order}. They were declared as {declared}, and "
                f"earlier releases sent them as {by_size}. To settle it, give inputs=[…].",
                stacklevel=2,
            )
        return order if isinstance(sample, Mapping) else None

    def _evaluate(self, flat: np.ndarray) -> np.ndarray | SolveError:
        if not np.isfinite(flat).all():
            return SolveError("an input was not finite")
        try:
            outputs = self._request("Evaluate", {"input": _cut(flat, self._sizes)})["output"]
        except SolveError as error:
            return error
        joined = np.concatenate([np.array(output, dtype=float) for output in outputs])
        return np.where(joined == np.inf, np.nan, joined)  # −inf may be a log-likelihood.

    def _run(self, samples: list[Any]) -> list[np.ndarray | SolveError]:
        order = self._order(samples[0]) if samples else None
        parts = ([sample[name] for name in order] if order else [sample] for sample in samples)
        samples = [np.concatenate([np.ravel(part) for part in each]) for each in parts]
        return self._each(self._evaluate, samples)

    def _each(self, request: Callable[..., Any], *arguments: Iterable[np.ndarray]) -> list[Any]:
        pool = ThreadPoolExecutor(self.concurrency)
        try:
            return list(pool.map(request, *arguments))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _product(self, route: str) -> Product | None:
        """The server's product with the Jacobian, or for `Gradient` with its transpose.

        It is None if the server has no such route.
        """
        if self._routes is None:
            self._routes = {}
            with suppress(SamplingError, KeyError):  # A server need not say.
                self._outputs = self._request("OutputSizes", {})["outputSizes"]
                self._routes = self._request("ModelInfo", {})["support"]
        if not self._routes.get(route):
            return None
        pulls = route == "Gradient"
        given, made = (self._outputs, self._sizes) if pulls else (self._sizes, self._outputs)
        keys = ("outWrt", "inWrt", "sens") if pulls else ("inWrt", "outWrt", "vec")

        def one(point: np.ndarray, vector: np.ndarray) -> np.ndarray:
            if not np.isfinite(np.append(point, vector)).all():
                return np.full(sum(made), np.nan)
            totals, body = [np.zeros(size) for size in made], {"input": _cut(point, self._sizes)}
            for (source, piece), target in product(
                enumerate(_cut(vector, given)), range(len(made))
            ):
                if any(piece):
                    asked = body | dict(zip(keys, (source, target, piece), strict=True))
                    try:
                        totals[target] += np.array(
                            self._request(route, asked)["output"], dtype=float
                        )
                    except SolveError:
                        totals[target] += np.nan
            return np.concatenate(totals)

        return lambda points, vectors: np.stack(self._each(one, points, vectors))

    def forward(self, values: Values) -> Tensor:
        """Values `[batch, ...]` → the server's outputs."""
        parts = map_values(as_floats, values)
        listed = list(parts.values()) if isinstance(parts, dict) else [parts]
        if not (torch.is_grad_enabled() and any(part.requires_grad for part in listed)):
            return super().forward(map_values(Tensor.detach, parts))
        vjp, jvp = self._product("Gradient"), self._product("ApplyJacobian")
        if (jvp if tangents.active() else vjp) is None:
            raise RuntimeError("The UM-Bridge server has no gradient; detach its input.")
        order = self._order(map_values(lambda part: np.empty(part.shape[1:]), parts))
        flat = torch.cat(
            [p.reshape(len(p), -1) for p in ([parts[n] for n in order] if order else listed)], 1
        )
        return tracked(flat, super().forward(flat.detach()), vjp, jvp)


def _cut(flat: np.ndarray, sizes: list[int]) -> list[list[float]]:
    return [part.tolist() for part in np.split(flat, np.cumsum(sizes)[:-1])]
