"""A user's own network, in the place of the built-in one."""

import copy

import torch
from torch import Tensor, nn

from surrogates.errors import SurrogateError
from surrogates.resampling import CPU

#: A module is tried on this many fields: the fewest that show whether it keeps a batch's shape.
_TRY_OUT_FIELDS = 2


class OwnNetwork(nn.Module):
    """A copy of a user's `module`, from `[batch, inputs, nx, ny]` to `[batch, outputs, nx, ny]`.

    The module is tried at once, on fields of zeros, and refused unless it gives the `shape`
    `[outputs, nx, ny]` for each. For a single output it may leave that axis out.

    Attributes:
        module: The copy, which the training changes.
        name: That of its class.
    """

    def __init__(self, module: nn.Module, inputs: int, shape: tuple[int, ...]) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise SurrogateError(
                "architecture must be a surrogates.Architecture or an instance of a "
                f"torch.nn.Module, not {module!r}."
            )
        self.module, self.name = copy.deepcopy(module).to(CPU).eval(), type(module).__name__
        if not list(self.parameters()):
            raise SurrogateError(f"Your {self.name} has no parameters to train.")
        fields = torch.zeros(_TRY_OUT_FIELDS, inputs, *shape[1:], device=CPU)
        duty = (
            f"Your {self.name} must take fields [batch, channels, nx, ny], here "
            f"{list(fields.shape)}, and return {[len(fields), *shape]}"
        )
        try:
            with torch.no_grad():
                outputs = self(fields)
        except Exception as error:
            raise SurrogateError(f"{duty}. It failed with {error!r}.") from error
        if outputs.shape != (len(fields), *shape):
            raise SurrogateError(f"{duty}, not {list(outputs.shape)}.")

    def forward(self, fields: Tensor) -> Tensor:
        """The module's outputs for the `fields`, which it gets in the precision of its weights."""
        outputs = self.module(fields.to(next(self.parameters()).dtype.to_real()))
        if not isinstance(outputs, Tensor):
            raise TypeError(f"it returned a {type(outputs).__name__}, and not a tensor")
        return outputs[:, None] if outputs.ndim == 3 else outputs
