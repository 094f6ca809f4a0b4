"""The reader of tables, for queries and signals. It uses duck typing, and never imports pandas.

A table gives the result of a clean one, or else a message that names the cause. That is usually a
file which ``pandas.read_csv`` read with the wrong options, and then the message gives the right
ones. In reading order:

- `table`: the labels and the columns of a table of any library.
- `column_names`: which label stands for which parameter or input.
- `reading`: the numbers in the columns that a model needs.
- `entries`: the numbers in one array or column, whose cells may be objects or text.
- `notations`: the options that read decimal commas and digits in groups.
- `misread_header`: why the names are not among the labels.
- `misread_columns`: signs that the columns under the right labels are still wrong.
"""
