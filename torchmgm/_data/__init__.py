"""Trials, simulation, and one reader for each file format."""
