"""The online method: a law that plans at each sample, with nothing learned."""
