"""Image files as NumPy arrays and metadata. Nothing here needs torch."""
