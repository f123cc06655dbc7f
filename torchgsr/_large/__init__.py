"""Data that does not fit in memory: anything that can be sliced, a tile at a time."""
