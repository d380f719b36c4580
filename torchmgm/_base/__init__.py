"""What every other package may use: checks, warnings, threads, ranks, progress, memory and small matrix helpers."""
