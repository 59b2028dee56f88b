"""What every other package uses: errors, tensors, devices, random numbers, grids and tangents."""
