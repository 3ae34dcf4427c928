"""What every section is drawn with: figures, maps and HTML."""
