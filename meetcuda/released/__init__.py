"""What only earlier releases need: their import paths, and code that nothing else uses."""
