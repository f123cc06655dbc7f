"""Scripts that measure and tune torchgsr. Run them from the repository's root."""
