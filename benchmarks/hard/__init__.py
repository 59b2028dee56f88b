"""Posteriors with unknown scales, funnels and narrow optima, whose answers are known."""
