"""Run folders, and the files that they hold."""
