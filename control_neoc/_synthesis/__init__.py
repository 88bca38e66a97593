"""From a problem to a whole controller: the method, the filter and the margins."""
