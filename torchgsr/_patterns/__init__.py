"""Fixed patterns: stripes, dead lines, interference, halftone screens and pixels' offsets."""
