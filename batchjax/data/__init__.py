"""Immutable, validated data types, and the readers that make them."""
