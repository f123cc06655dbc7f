"""From a preset's name to the passes that it runs."""
