"""The outer loops. They yield each pass's estimate, and know nothing of the back ends' insides."""
