"""A model behind HTTP that speaks the UM-Bridge protocol."""

import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from torchsmc.errors import InputError, SamplingError, SolveError, positive, suggestion, whole
from torchsmc.models.base import SampleBySample

#: Statuses of a busy server or of a proxy without one; they are worth another try.
_PASSING = (408, 429, 502, 503, 504)


class UMBridgeModel(SampleBySample):
    """A UM-Bridge model as a batched module: `[batch, ...]` → `[batch, outputs]`.

    Each sample is flattened and cut to the model's input sizes, and its outputs are joined. NaN or
    null among them is a failed solve. An error of the server, or no server, stops the run.

    Args:
        url: Such as `"http://localhost:4242"`.
        name: The model's name on the server.
        config: Sent with every request.
        concurrency: How many requests are open at once.
        timeout: The seconds to wait for one answer.
        retries: How often a request that found no server, or timed out, is repeated. The pauses
            start at half a second and double.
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
    ) -> None:
        super().__init__()
        if not url.startswith(("http://", "https://")):
            raise InputError(f"url must start with http:// or https://, not {url!r}.")
        self.url, self.name, self.config = url.rstrip("/"), name, dict(config or {})
        self.concurrency = whole("concurrency", concurrency, 1)
        self.timeout, self.retries = positive("timeout", timeout), whole("retries", retries, 0)
        names = self._request("Info", None)["models"]
        if name not in names:
            raise InputError(
                f"The server at {url} has no model {name!r}. {suggestion(name, names)}"
            )
        self._sizes = self._request("InputSizes", {})["inputSizes"]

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
                answer = reply.json()
            except ValueError:
                answer = None
            if not reply.ok or not isinstance(answer, dict) or "error" in answer:
                raise SamplingError(f"The UM-Bridge server at {self.url} failed; {cause}.")
            return answer
        raise SamplingError(
            f"The UM-Bridge server at {self.url} was unreachable in {self.retries + 1} tries; "
            f"{cause}. Check that it is running."
        )

    def _evaluate(self, sample: Any) -> np.ndarray:
        parts = sample.values() if isinstance(sample, Mapping) else [sample]
        flat = np.concatenate([np.ravel(part) for part in parts])
        if len(flat) != sum(self._sizes):
            raise InputError(
                f"The model {self.name!r} takes inputs of sizes {self._sizes}, but a sample has "
                f"{len(flat)} numbers."
            )
        inputs = [part.tolist() for part in np.split(flat, np.cumsum(self._sizes)[:-1])]
        outputs = self._request("Evaluate", {"input": inputs})["output"]
        return np.concatenate([np.array(output, dtype=float) for output in outputs])

    def _run(self, samples: list[Any]) -> list[np.ndarray | SolveError]:
        pool = ThreadPoolExecutor(self.concurrency)
        try:
            return list(pool.map(self._evaluate, samples))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
