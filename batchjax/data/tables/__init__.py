"""From a file, frame or array to a table of cells, whatever the table holds."""
