"""The MEET task on the engine: from settings, through jobs, to a result."""
