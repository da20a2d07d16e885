"""Where work runs and how it is watched: workers, clusters, progress and tracking."""
