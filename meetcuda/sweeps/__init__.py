"""Many runs, each stored as soon as it ends."""
