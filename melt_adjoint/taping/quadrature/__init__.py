"""Average formulas over cells and steps, however narrow their features."""
