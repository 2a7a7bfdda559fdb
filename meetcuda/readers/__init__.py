"""Readers of the files that users bring: schedules and their own trials."""
