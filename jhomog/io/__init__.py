"""Problem files, tables, arrays and stored fits."""
