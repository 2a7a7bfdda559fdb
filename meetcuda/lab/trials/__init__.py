"""Reads a lab's files into one table of trials."""
