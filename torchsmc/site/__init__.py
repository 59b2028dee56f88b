"""From a problem file to a problem: its keys, tables, units, geometry, defaults and checks."""
