"""Results and saved runs as files. Nothing is pickled."""
