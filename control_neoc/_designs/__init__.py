"""Layer 3: families of optimal laws, and the laws drawn from them."""
