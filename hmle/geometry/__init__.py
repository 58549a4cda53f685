"""Where things are: metrics, regular grids, and groups and trees of points."""
