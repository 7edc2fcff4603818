"""The error that the time step causes, from the same trials at several steps."""
