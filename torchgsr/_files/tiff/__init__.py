"""TIFF, through tifffile."""
