"""The data terms of `restoration.py`: one class for each kind of measurement."""
