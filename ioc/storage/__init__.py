"""Writing a cavity's files off the event loop, on a disk that may fail or hang."""
