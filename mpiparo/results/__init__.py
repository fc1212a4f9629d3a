"""What a run returns: the result, its summary, its pictures and its files."""
