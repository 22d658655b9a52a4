"""Running zones as dask tasks: the graph, the tasks, their limits, progress and interruption."""
