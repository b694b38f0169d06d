"""Reading tables, encoding their columns, and serving their rows as blocks."""
