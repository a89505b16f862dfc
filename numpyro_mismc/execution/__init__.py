"""Where batches run, how they are kept, and how their progress is shown."""
