"""Blind deconvolution's first half: finding the kernel that blurred a picture."""
