"""Kernels for the unmarked animals of a batch-mark study."""
