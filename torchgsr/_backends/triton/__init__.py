"""Fused GPU kernels: one program for each group. Importing `backend` imports Triton."""
