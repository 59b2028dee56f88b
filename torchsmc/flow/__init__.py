"""Groundwater flow on a mesh of cells and faces, for batches of log-transmissivities."""
