"""A model behind HTTP. Start umbridge_server.py first.

python examples/umbridge_model.py http://127.0.0.1:PORT
"""

import sys

import torchsmc

model = torchsmc.UMBridgeModel(sys.argv[1], "forward", concurrency=4, timeout=30, retries=4)
likelihood = torchsmc.GaussianLikelihood(model, data=[1.0, 1.5, 2.0], noise=0.3)
posterior = torchsmc.sample(
    torchsmc.GaussianPrior([0, 0], [1, 1]), likelihood, particles=200, seed=0
)
print("intercept and slope:", posterior.mean.numpy().round(1))
