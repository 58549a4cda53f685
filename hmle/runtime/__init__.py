"""What everything stands on: compilation, threads, progress, memory, clusters and safe files."""
