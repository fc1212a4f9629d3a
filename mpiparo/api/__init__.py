"""The public functions. Import them from `mpiparo` itself."""
