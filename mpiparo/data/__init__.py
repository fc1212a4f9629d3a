"""A tensor's entries: how they are loaded, preprocessed, stored and shared among processes."""
