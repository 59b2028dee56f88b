"""Ready problems: the paper's examples, a community benchmark, and users' problem files."""
