"""Problems over a finite time."""
