"""Reading and writing files: encodings, YAML settings, tables and format versions."""
