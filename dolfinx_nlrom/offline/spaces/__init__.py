"""Bases and their projection: eigenmodes, growth from residuals, POD, and the way to a file."""
