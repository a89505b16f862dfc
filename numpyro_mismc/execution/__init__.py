"""Where solves run: threads, processes or Dask. Deadlines, and progress."""
