"""Slow, plainly right versions of the mathematics, for tests to compare against."""
