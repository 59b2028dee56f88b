"""What users write: the problem file, tables, units, dates and GIS layers."""
