"""Our own loss."""
