"""Tests of uniformity on the circle, the sphere and the hypersphere, at any scale."""
