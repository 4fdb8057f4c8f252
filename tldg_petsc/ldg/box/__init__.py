"""The LDG discretisation on a box with a tensor grid."""
