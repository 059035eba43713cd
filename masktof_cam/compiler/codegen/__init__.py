"""From a plan to instructions."""
