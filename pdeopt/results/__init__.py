"""The run folder: history, checkpoints, designs, pictures and the report.

Nothing here is collective or needs a solver. Rank 0 writes the folder, and anyone may read it.
"""
