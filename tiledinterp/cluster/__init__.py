"""Where tasks run: on threads or a Dask client, and the workers that a command starts."""
