"""The user's data as a step reads them: averaged, checked and frozen."""
