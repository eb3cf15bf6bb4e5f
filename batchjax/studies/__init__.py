"""Simulators, simulation studies, study design and the cluster runner."""
