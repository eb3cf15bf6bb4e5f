"""Kernels for marked cohorts of which only counts are seen. Each function takes one cohort."""
