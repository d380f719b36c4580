"""Trials, and their simulation."""
