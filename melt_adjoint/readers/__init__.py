"""Read the logs, meshes and units that other programs write. Nothing here knows of cases."""
