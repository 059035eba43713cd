"""Training batches: scenes, the cameras that see them, and their true depths."""
