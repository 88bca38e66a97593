"""The method that projects the Hamilton-Jacobi-Bellman equation on a basis."""
