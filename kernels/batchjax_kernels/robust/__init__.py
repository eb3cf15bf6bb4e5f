"""Kernels for the robust design (Yauck 2019)."""
