"""Running the methods: starts, stages, recipes, the driver and the checkpoint."""
