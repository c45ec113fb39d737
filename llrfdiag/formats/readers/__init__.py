"""One module for each kind of pulse file. Each gives named arrays, a pulse at a time."""
