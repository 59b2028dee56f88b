"""Groundwater flow on cells and faces, for batches of samples."""
