"""The method that fits a law to optimal runs from many starts."""
