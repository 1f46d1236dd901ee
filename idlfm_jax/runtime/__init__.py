"""Where work runs: compilation, threads, devices, processes and progress. Internal."""
