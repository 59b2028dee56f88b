"""A MODFLOW 6 simulation as a site: its files, its twin, the program itself, and the way back."""
