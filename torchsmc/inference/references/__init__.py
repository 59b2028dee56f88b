"""Where the particles start: the prior, a Laplace approximation, or the RTO map."""
