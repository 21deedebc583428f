"""`morf check`: whether an agent will work here, found out without disturbing one that is running."""
