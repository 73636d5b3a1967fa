"""Where tasks run, and how they are stopped: local processes, a Dask cluster, and Ctrl-C."""
