"""Batch-mark models: exact, Huggins, hybrid and joint."""
