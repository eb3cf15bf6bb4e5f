"""The joint model of marked and unmarked animals."""
