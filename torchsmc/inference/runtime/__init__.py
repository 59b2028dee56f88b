"""How the model is evaluated: in blocks, over ranks, journalled, and saved for resuming."""
