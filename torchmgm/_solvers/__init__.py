"""Solvers that see only Gram matrices."""
