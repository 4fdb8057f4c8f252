"""The discretisations in time: convolution quadrature in `cq`, and adaptive backward differences in `bdf`."""
