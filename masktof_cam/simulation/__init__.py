"""Scenes, lenses and image formation."""
