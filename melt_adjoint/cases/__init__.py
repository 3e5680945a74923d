"""Case files: their schema, formulas, meshes and tables, and the objects that they describe."""
