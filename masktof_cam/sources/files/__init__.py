"""Loose depth images and clouds."""
