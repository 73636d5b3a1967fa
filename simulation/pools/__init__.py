"""Where tasks run, and how they are stopped: joblib's workers, a Dask cluster, and Ctrl-C."""
