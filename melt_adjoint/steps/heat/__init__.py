"""The implicit step of the heat equation, and the heat that it moves."""
