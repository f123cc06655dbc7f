"""Users' images, σ and masks to tensors and back, and the limits on their size."""
