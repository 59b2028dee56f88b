"""What both front ends build: a problem, with its parameters, observations and noise."""
