"""Fast diagonalisation (Lynch, Rice and Thomas): inverting a Kronecker sum from each axis's eigenvectors."""
