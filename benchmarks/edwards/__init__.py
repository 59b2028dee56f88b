"""The Edwards aquifer: calibrated on the years 2001–12, and tried on the drought of 1947–58."""
