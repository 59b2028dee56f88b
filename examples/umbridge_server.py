"""A UM-Bridge server for umbridge_model.py, on this machine only.

python examples/umbridge_server.py PORT
"""

import sys
from functools import partial
from typing import Any

import umbridge
from aiohttp import web


class Line(umbridge.Model):
    """Intercept and slope → a line's values at 0, 1 and 2."""

    def get_input_sizes(self, config: Any) -> list[int]:
        """One vector of two numbers."""
        return [2]

    def get_output_sizes(self, config: Any) -> list[int]:
        """One vector of three."""
        return [3]

    def supports_evaluate(self) -> bool:
        """It has values, and no gradients."""
        return True

    def __call__(self, parameters: list[list[float]], config: Any) -> list[list[float]]:
        """Evaluate."""
        intercept, slope = parameters[0]
        return [[intercept + slope * x for x in range(3)]]


# serve_models has no argument for the address, and would listen on all of them.
web.run_app = partial(web.run_app, host="127.0.0.1")
umbridge.serve_models([Line("forward")], port=int(sys.argv[1]))
