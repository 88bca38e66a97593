"""From a design to a portable law, its file and its C."""
