"""The reader of tables, for queries and signals. It uses duck typing, and never imports pandas."""
