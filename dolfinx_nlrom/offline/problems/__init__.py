"""The public problem classes, and how each becomes its discretisation."""
