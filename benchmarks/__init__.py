"""Commands that measure speed, memory and accuracy. Run them with `python -m`."""
