"""What runs at each sample: the memory, the guard and the filter. `_export` has each in C too."""
