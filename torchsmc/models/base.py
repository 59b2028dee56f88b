"""What a model of one sample at a time needs in order to take batches."""

from collections.abc import Mapping
from operator import itemgetter
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchsmc._core.errors import BatchSolveError, InputError, SolveError
from torchsmc._core.tensors import Values, as_floats, map_values


class SampleBySample(nn.Module):
    """Hands each sample to `_run`, and stacks the answers, with NaN for failed solves.

    Attributes:
        first_failure: Why the first sample that failed did.
    """

    def __init__(self) -> None:
        super().__init__()
        self.first_failure: str | None = None
        self._shape: tuple[int, ...] | None = None

    def _run(self, samples: list[Any]) -> list[np.ndarray | SolveError]:
        raise NotImplementedError

    def close(self) -> None:
        """Release the workers. The model starts new ones if it is called again."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def forward(self, values: Values) -> Tensor:
        """Values `[batch, ...]` → the stacked answers, beside the input. There is no gradient."""
        tensors = map_values(as_floats, values)
        like = next(iter(tensors.values())) if isinstance(tensors, Mapping) else tensors
        if like.requires_grad:
            raise RuntimeError(f"{type(self).__name__} has no gradient; detach its input.")
        arrays = map_values(lambda part: part.double().cpu().numpy().copy(), tensors)
        samples = [map_values(itemgetter(row), arrays) for row in range(len(like))]
        answers = self._run(samples)
        for answer in answers:
            if isinstance(answer, SolveError):
                self.first_failure = self.first_failure or str(answer) or repr(answer)
            elif answer.shape or not np.isnan(answer):  # A bare NaN fails a sample of any shape.
                self._shape = answer.shape if self._shape is None else self._shape
                if answer.shape != self._shape:
                    raise InputError(
                        f"The model returned shape {list(answer.shape)} for one sample and "
                        f"{list(self._shape)} for another."
                    )
        if self._shape is None:
            # With no answer yet, the shape is unknown: the sampler fails the whole batch.
            raise BatchSolveError(self.first_failure or "the model returned NaN")
        is_complex = any(isinstance(each, np.ndarray) and np.iscomplexobj(each) for each in answers)
        stacked = np.full((len(answers), *self._shape), np.nan, complex if is_complex else float)
        for row, answer in enumerate(answers):
            if not isinstance(answer, SolveError):
                stacked[row] = answer
        return torch.from_numpy(stacked).to(
            like.device, like.dtype.to_complex() if is_complex else like.dtype
        )
