"""What is chosen, and the variables that stand for it in a search."""
