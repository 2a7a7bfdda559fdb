"""What the model expected on each of a lab's trials, as regressors for EEG or fMRI."""
