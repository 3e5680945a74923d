"""Lay out a second material: its variables, its program, its crisp form and its simple rivals."""
