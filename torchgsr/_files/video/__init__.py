"""Video files, through PyAV. Frames keep their planes and depth, with no colour conversion."""
