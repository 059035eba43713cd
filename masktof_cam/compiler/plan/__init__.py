"""What is stored, in which loops it is computed, and where it lies in memory."""
