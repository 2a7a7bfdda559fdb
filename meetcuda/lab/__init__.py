"""A lab's experiment: its files, the model's regressors for them, and fits to its participants."""
