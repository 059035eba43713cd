"""The nets, losses and checkpoints of the Mask-ToF paper."""
