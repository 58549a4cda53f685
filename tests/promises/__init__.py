"""What released versions promise: their names keep working, and their model files keep loading."""
