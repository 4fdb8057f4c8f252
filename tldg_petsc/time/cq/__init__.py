"""Uniform steps by Lubich's convolution quadrature."""
