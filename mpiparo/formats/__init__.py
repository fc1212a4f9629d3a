"""Files and objects to tensors, and tensors and models to files."""
