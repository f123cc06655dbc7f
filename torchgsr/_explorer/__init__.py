"""The interactive view of `plot.explore`."""
