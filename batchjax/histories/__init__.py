"""Models for capture histories: closed, open and robust design."""
