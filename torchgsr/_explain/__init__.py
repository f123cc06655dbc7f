"""The report on a call: its sentences, tables and pictures, its groups, and its estimated error."""
