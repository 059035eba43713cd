"""Runs compiled code on the CPU or a GPU."""
