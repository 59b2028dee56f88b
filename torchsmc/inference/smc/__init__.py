"""Tempered sequential Monte Carlo: temper, reweight, resample, mutate; and the evidence."""
