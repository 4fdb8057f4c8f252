"""The preconditioners that serve any discretisation in space, and the choice among them."""
