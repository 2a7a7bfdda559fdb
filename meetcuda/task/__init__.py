"""The task: from a schedule of blocks, to trials, to the program that a kernel runs."""
