"""The parallel rank-one update: its steps, its schedules and its residue."""
