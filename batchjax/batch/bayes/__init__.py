"""Posterior sampling for batch-mark models."""
