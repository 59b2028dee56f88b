"""The linearised start: a map under which the posterior is nearly N(0, I), and its guards."""
