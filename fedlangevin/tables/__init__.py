"""Reading tables: a file becomes cells of text, then numbers and labels, then features."""
