"""What a fit minimises: the data under a loss, a penalty and constraints."""
