"""Running the model: from settings, through a backend, to a result."""
