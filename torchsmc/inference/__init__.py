"""From a prior and a likelihood to a posterior, by tempered sequential Monte Carlo."""
