"""The phases before SMC, for a model whose every solve is dear: the MAP point, Laplace and RML."""
