"""`morf place` beside other ways to choose a layout."""
