"""Fits the model's learning rates to people's behaviour, beside simpler rivals."""
