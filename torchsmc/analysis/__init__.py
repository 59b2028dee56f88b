"""What is made of samples: residuals, predictions, maps and distances."""
