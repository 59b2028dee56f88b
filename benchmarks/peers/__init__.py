"""torchsmc beside other samplers, each of which runs in an environment of its own."""
