"""Conjugate gradients, for smooth fields on a rectangle."""
