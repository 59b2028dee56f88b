"""Files: observation tables, results and saved runs. Nothing is pickled."""
