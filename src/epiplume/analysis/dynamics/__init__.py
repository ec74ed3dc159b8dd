"""The rates of a model as a dynamical system: equilibria and reproduction numbers."""
