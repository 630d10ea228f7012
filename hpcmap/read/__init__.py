"""Time streams from files and arrays, behind one interface."""
