"""The run folder: history, checkpoints, designs, pictures and the report."""
