"""Running a config's job: alone, over seeds, or across processes."""
