"""Find the layout of a case with a `[design]`, and write it as a mesh and a plain case."""
